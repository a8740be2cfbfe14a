"""A saved copy of the default model of commit 2ce9fd2 keeps its results, and its config opens.

`steady/` holds that config, and part of that commit's summary of `format1/head.nii.gz`.
"""

import json
from pathlib import Path

import pytest
import torch
from helpers import default_of, toy_scan

import brainseg_torch as bs
from brainseg_torch.core.nested import merged
from brainseg_torch.stored.em import BlendedEstimate

STORED = Path(__file__).parent / "steady"
SUMMARY = json.loads((STORED / "summary.json").read_text())


def test_a_saved_copy_gives_its_released_results(tmp_path):
    model = default_of("2ce9fd2", tmp_path)
    head = STORED.parent / "format1/head.nii.gz"
    found = bs.segment(head, model=model, measure="structures,lesions").summary
    assert (found["model_hash"], found["settings"]) == (SUMMARY["model_hash"], SUMMARY["settings"])
    for key in ("volumes_ml", "structures_ml", "icv_ml"):
        assert found[key] == pytest.approx(SUMMARY[key], rel=1e-3, abs=1e-3)
    assert found["lesions"]["volume_ml"] == pytest.approx(SUMMARY["lesions"]["volume_ml"])
    assert "pathology" not in found


def test_its_blended_fractions_add_up_and_name_the_label():
    scan, truth = toy_scan(8)
    prior, weight = torch.randn(3, 4, 4, 4).mul(3).softmax(0), torch.full((2, 2, 2), 0.8)
    estimate = BlendedEstimate(truth, scan.mask, scan.log_bias, prior=prior, weight=weight)
    blended = estimate.blended(scan, truth)
    assert torch.allclose(blended.sum(0), torch.ones(()), atol=1e-5) and blended.min() >= 0
    assert torch.equal(blended.argmax(0), truth.argmax(0))
    expected = truth.lerp(scan.on_grid(prior), 0.8)
    agrees = (expected * truth).sum(0) > 0.51
    assert agrees.any() and torch.allclose(blended[:, agrees], expected[:, agrees], atol=1e-6)


def test_its_config_sets_todays_model(model):
    settings = bs.load_model(config=STORED / "dmc-em.yaml").settings
    own = {"strong_bias": 1.7, "first_pass": {"bias": {"stiffness_mm": 15}}}
    assert settings == merged(model.settings, own)
