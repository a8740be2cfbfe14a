"""The model that FAST's options describe."""

from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.filters import pick
from brainseg_torch.core.nested import Settings, merged
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.methods.em import ExpectationMaximisation, Fit
from brainseg_torch.models.files import build_model, load_model, with_shared_parts
from brainseg_torch.models.segmenter import Segmenter

# FAST's default -f and -H. They map to our default MRF weight, and other values scale it.
FAST_FIT_WEIGHT, FAST_LABEL_WEIGHT = 0.02, 0.1


class SteeredEM(ExpectationMaximisation):
    """EM with FAST's controls: a separate MRF weight while fitting, and a user's initialisation.

    Attributes:
        start: (K, X, Y, Z) the initial posterior, on the scan's box.
        is_start_sorted: Whether its classes are ordered by intensity, and not by tissue.
        keeps_start: Whether it also serves as the prior throughout (FAST's -P).
    """

    def __init__(self, em: ExpectationMaximisation, fit_beta: float) -> None:
        vars(self).update(vars(em))
        self.fit_beta = fit_beta
        self.start: Tensor | None = None
        self.is_start_sorted = self.keeps_start = False

    def forward(self, scan: Scan) -> Estimate:
        if self.start is None or not self.keeps_start:
            return super().forward(scan)
        joint = torch.cat([torch.zeros_like(self.start[:1]), self.start])
        return self.fit_with_prior(scan, (joint + 1e-6).log(), unlabelled=False)

    def fit(self, sample: Scan, log_prior: Tensor, posterior: Tensor) -> Fit:
        if self.start is not None:
            start = pick(self.start, sample.mask.shape)
            if self.is_start_sorted and len(start) == len(sample.levels):
                start = start[sample.levels[:, 0].argsort().argsort()]
            posterior = (start + 1e-3 * posterior) / (start.sum(0) + 1e-3) * sample.mask
        field: Any = self.spatial
        field.beta, label_beta = self.fit_beta, field.beta
        try:
            return super().fit(sample, log_prior, posterior)
        finally:
            field.beta = label_beta


def fast_model(arguments: Namespace, *, keeps_priors: bool) -> tuple[Segmenter, SteeredEM]:
    """The model and its method. With `keeps_priors`, the user's priors replace the learned one."""
    name = "hmrf-em" if keeps_priors else None
    bundled = load_model(method=name)
    beta = bundled.settings["method"]["spatial"]["beta"]
    method: Settings = {
        "iterations": max(arguments.iter + arguments.fixed, 1),
        "spatial": {"beta": beta * arguments.Hyper / FAST_LABEL_WEIGHT},
        **({"prior_weight": 1.0} if keeps_priors else {}),
    }
    initial_fit: Settings = {} if arguments.init is None else {"iterations": max(arguments.init, 1)}
    if arguments.nobias or not arguments.iter:
        method["bias"] = initial_fit["bias"] = None
    elif arguments.lowpass is not None:
        method["bias"] = {"type": "low_pass", "fwhm_mm": arguments.lowpass}
    # FAST labels every voxel of its input.
    changes = {"method": method, "initial_fit": initial_fit, "pathology": None}
    if arguments.classes == 3:
        model = load_model(method=name, config=changes)
    else:  # Our prior has three tissues. Other counts give intensity clusters, as in FAST.
        method |= {"prior": None, "local_weight": None, "unmixing": None}
        method |= {"likelihood": {"type": "gaussian", "logarithmic": False}}
        classes = [f"class_{number}" for number in range(arguments.classes)]
        own = {"classes": classes, "name": "hmrf-em", "lesions": None}
        model = with_shared_parts(build_model(merged(bundled.settings, changes | own)))
    assert isinstance(model.method, ExpectationMaximisation)
    model.method = steered = SteeredEM(model.method, beta * arguments.fHard / FAST_FIT_WEIGHT)
    steered.keeps_start = keeps_priors
    return model, steered
