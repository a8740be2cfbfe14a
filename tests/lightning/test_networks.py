import json
import os
import signal

import pytest
import torch

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.lightning.gradients.patches import Patches, PatchTraining, save_inputs
from brainseg_torch.nn.priors.learned import AveragePrior
from brainseg_torch.nn.priors.maps import AtlasPrior, TissuePrior
from brainseg_torch.nn.priors.networks import ResidualPrior, UNetPrior


class InterruptedRun(Exception):
    pass


NETWORK = {"type": "residual_unet", "widths": [4, 8], "resolution_mm": 6}


@pytest.fixture(scope="module")
def scan(head, model):
    with torch.no_grad():
        return model.normalise(model.prepare([read_image(head[0]).volume]).scan)


def recipe_of(prior, training):
    return {"model": {"method": {"type": "classifier", "prior": prior}}, "training": training}


def trained(prior, cohort, out, **training):
    recipe = recipe_of(prior, training)
    return bs.train(recipe, cohort, out, device="cpu", trust=True, progress=False)


@pytest.mark.parametrize("kind", [ResidualPrior, UNetPrior])
def test_a_network_keeps_any_shape_and_its_device(kind):
    prior = kind(n_classes=5, n_channels=2, maps=["intensity"]).to("meta")
    assert prior.logits(torch.empty(2, 9, 7, 10, 13, device="meta")).shape == (2, 6, 7, 10, 13)


def test_an_average_mixes_probabilities_across_grids(scan):
    found = AveragePrior(first=TissuePrior(), second=AtlasPrior())(scan).softmax(0)
    tissue_prior = TissuePrior()(scan).softmax(0)
    atlas = torch.nn.functional.interpolate(
        scan.atlas[None], tissue_prior.shape[1:], mode="trilinear"
    )
    torch.testing.assert_close(found, (tissue_prior + atlas[0]) / 2, atol=2e-3, rtol=0)


def test_patches_keep_inputs_on_their_labels_and_find_a_tiny_class(scan, tmp_path):
    labels = scan.mask * (1 + (scan.image[0] > 1)).byte()
    labels[*scan.mask.nonzero()[0]] = 3
    prior = ResidualPrior(n_classes=3, n_channels=1)
    patches = Patches([save_inputs(prior, Example(scan, labels), tmp_path / "inputs")], seed=0)
    drawn = [patches[index] for index in range(200)]
    assert all(torch.equal(inputs[..., 0] > 0, labels > 0) for inputs, labels in drawn)
    assert sum(bool((labels == 3).any()) for _, labels in drawn) >= 15


def test_a_prior_resamples_a_scan_to_the_voxels_that_it_learned_from(scan):
    prior = ResidualPrior(n_classes=3, n_channels=1, voxel_mm=(5, 2.4, 1.25))
    x, y, z = scan.mask.shape  # Of 2.5 mm.
    assert prior.inputs(scan).shape[1:] == (round(x / 2), y, 2 * z)


def test_in_a_slurm_job_a_killed_or_terminated_run_resumes_to_the_same_model(
    cohort, tmp_path, monkeypatch, capsys
):
    job = {"JOB_ID": 7, "JOB_NAME": "train", "NTASKS": 4, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    options, steps = {"network_steps": 40, "checkpoint_seconds": 0}, []
    whole = trained(NETWORK, cohort, tmp_path / "whole.safetensors", **options)

    def interrupt(module, *_):
        steps.append(module.global_step)
        if len(steps) == 22:
            raise InterruptedRun
        if len(steps) in (8, 26):
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(PatchTraining, "on_train_batch_start", interrupt)
    (config := tmp_path / "r.yaml").write_text(json.dumps(recipe_of(NETWORK, options)))
    out, handler = tmp_path / "cut.safetensors", signal.getsignal(signal.SIGTERM)
    command = ["train", f"--config={config}", f"--cohort={cohort}", f"--out={out}", "--quiet"]
    assert main([*command, "--device=cpu"]) == 143 and not out.exists()
    assert "The same command continues" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) is handler
    with pytest.raises(InterruptedRun):
        main([*command, "--device=cpu"])
    assert [main([*command, "--device=cpu"]) for _ in range(2)] == [143, 0]
    assert bs.load_model(out).method.prior.voxel_mm == [3.25] * 3
    assert steps == [*range(22), *range(20, 40)]  # Only the kill lost any.
    torch.testing.assert_close(bs.load_model(out).state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_a_users_prior_is_trained_inside_another(cohort, tmp_path, monkeypatch):
    (tmp_path / "labs_prior.py").write_text(
        "import torch\n"
        "class Shifted(torch.nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.shift = torch.nn.Parameter(torch.zeros(4, 1, 1, 1))\n"
        "    def forward(self, scan):\n"
        "        return scan.atlas + self.shift\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    prior = {"type": "average", "first": "atlas", "second": "labs_prior.Shifted"}
    model = trained(prior, cohort, tmp_path / "m.safetensors", network_steps=2)
    assert model.method.prior.second.shift.all()
