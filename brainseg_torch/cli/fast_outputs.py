"""Run a segmentation for `brainseg-fast`, and write it under FAST's names."""

import tempfile
from argparse import Namespace
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import nibabel as nib
import torch
from torch import Tensor

from brainseg_torch.api import find_device, segment_inputs
from brainseg_torch.cli.process import say
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.nested import Settings, merged
from brainseg_torch.core.scan import most_probable
from brainseg_torch.io.atomic import write_durably
from brainseg_torch.io.images import Grid
from brainseg_torch.io.inputs import read_inputs
from brainseg_torch.io.tables import without_extensions
from brainseg_torch.models.files import build_model, load_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.results.result import Result

MIXED_ABOVE = 0.1  # The share of a second class from which a voxel counts as mixed.


def _model(arguments: Namespace) -> Segmenter:
    bundled = load_model()
    beta = bundled.settings["method"]["spatial"]["beta"] * arguments.Hyper / 0.1
    method: Settings = {
        "iterations": max(arguments.iter + arguments.fixed, 1),
        "spatial": {"beta": beta},
    }
    first_pass: Settings = {} if arguments.init is None else {"iterations": max(arguments.init, 1)}
    if arguments.nobias or not arguments.iter:
        method["bias"] = first_pass["bias"] = None
    elif arguments.lowpass is not None:
        method["bias"] = {"type": "low_pass", "fwhm_mm": arguments.lowpass}
    changes = {"method": method, "first_pass": first_pass}
    if arguments.classes == 3:
        return load_model(config=changes)
    # The prior knows three tissues. Any other number are clusters of intensity, as in FAST.
    method |= {"prior": None, "likelihood": {"type": "gaussian", "logarithmic": False}}
    classes = [f"class_{number}" for number in range(arguments.classes)]
    model = build_model(merged(bundled.settings, changes | {"classes": classes, "name": "hmrf-em"}))
    model.finder, model.atlas.template = bundled.finder, bundled.atlas.template
    return model


def mixel_types(fractions: Tensor) -> Tensor:
    """A pure voxel's class from 0, and after those each pair of classes in turn."""
    types = most_probable(fractions).int()
    for number, (a, b) in enumerate(combinations(range(len(fractions)), 2), len(fractions)):
        types.masked_fill_(fractions[a].minimum(fractions[b]) > MIXED_ABOVE, number)
    return types


def _outputs(result: Result, arguments: Namespace) -> dict[str, Tensor]:
    sums = (result.posteriors * result.corrected[-1]).sum((1, 2, 3))
    order = (sums / result.posteriors.sum((1, 2, 3))).argsort(descending=arguments.type == 2)
    posteriors, fractions = result.posteriors[order], result.fractions[order]
    labels = (most_probable(posteriors).int() + 1) * result.mask
    images = {"seg": labels}
    if not arguments.nopve:
        images |= {f"pve_{number}": each for number, each in enumerate(fractions)}
        images["pveseg"] = (most_probable(fractions).int() + 1) * result.mask
        images["mixeltype"] = mixel_types(fractions)
    if arguments.segments:
        images |= {f"seg_{number}": (labels == number + 1).int() for number in range(len(order))}
    if arguments.probabilities:
        images |= {f"prob_{number}": each for number, each in enumerate(posteriors)}
    for channel in range(arguments.channels):
        number = f"_{channel + 1}" if arguments.channels > 1 else ""
        if arguments.bias:
            images[f"bias{number}"] = result.bias[channel]
        if arguments.restore:
            images[f"restore{number}"] = result.corrected[channel]
    return images


def _write(grid: Grid, voxels: Tensor, path: Path) -> None:
    content = grid.encode(voxels, compress=path.name.endswith(".nii.gz"))
    if path.name.endswith((".img", ".img.gz")):
        image = nib.Nifti2Image if isinstance(grid.header, nib.Nifti2Header) else nib.Nifti1Image
        nib.save(nib.Nifti1Pair.from_image(image.from_bytes(content)), path)
    else:
        write_durably(path, content)


def run(arguments: Namespace, extension: str) -> int:
    base = Path(arguments.out or arguments.images[-1])
    base = base.with_name(without_extensions(base.name))
    if not base.parent.is_dir():
        raise InputError(f"The folder {base.parent} does not exist.")
    model, inputs = _model(arguments).to(find_device("auto")), read_inputs(arguments.images)
    first = inputs.images[0]
    mask = first.volume.data[0] > 0
    if not mask.any():
        raise InputError(f"{first.name} has no voxel above 0.")
    result = segment_inputs(replace(inputs, mask=mask), model, seed=0)
    with torch.no_grad(), tempfile.TemporaryDirectory(dir=base.parent, prefix=".partial-") as work:
        for suffix, voxels in _outputs(result, arguments).items():
            _write(first.grid, voxels, Path(work, f"{base.name}_{suffix}{extension}"))
        moves = {path: base.with_name(path.name) for path in sorted(Path(work).iterdir())}
        for source in arguments.images:
            if source.resolve() in [target.resolve() for target in moves.values()]:
                raise InputError(f"An output would replace the input {source}. Choose another -o.")
        for path, target in moves.items():
            path.replace(target)
            if arguments.verbose:
                print(f"Wrote {target}")
    if arguments.verbose:
        print(", ".join(f"{name} {ml:.0f} ml" for name, ml in result.volumes_ml.items()))
    for warning in result.warnings:
        say(f"warning: {first.name}: {warning}")
    return 0
