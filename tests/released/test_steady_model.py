"""A saved copy of the default model of commit 2ce9fd2 keeps its results, and its config opens.

`steady/` holds that config, and part of that commit's summary of `format1/head.nii.gz`.
"""

import json
import os
from pathlib import Path

import pytest

import brainseg_torch as bs
from brainseg_torch.core.nested import merged
from brainseg_torch.recipes.start import released_model

STORED = Path(__file__).parent / "steady"
SUMMARY = json.loads((STORED / "summary.json").read_text())


def test_a_saved_copy_gives_its_released_results(tmp_path):
    try:
        model = released_model("2ce9fd2", tmp_path)
    except bs.InputError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    head = STORED.parent / "format1/head.nii.gz"
    found = bs.segment(head, model=model, measure="structures,lesions").summary
    assert (found["model_hash"], found["settings"]) == (SUMMARY["model_hash"], SUMMARY["settings"])
    for key in ("volumes_ml", "structures_ml", "icv_ml"):
        assert found[key] == pytest.approx(SUMMARY[key], rel=1e-3, abs=1e-3)
    assert found["lesions"]["volume_ml"] == pytest.approx(SUMMARY["lesions"]["volume_ml"])
    assert "pathology" not in found


def test_its_config_sets_todays_model(model):
    settings = bs.load_model(config=STORED / "dmc-em.yaml").settings
    own = {"strong_bias": 1.7, "first_pass": {"bias": {"stiffness_mm": 15}}}
    assert settings == merged(model.settings, own)
