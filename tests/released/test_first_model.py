"""The default model of the release with the measures keeps its results, however it is asked for.

`measures/` holds that release's default config, and part of its summary of `format1/head.nii.gz`.
"""

import json
import shutil
from pathlib import Path

import pytest
import safetensors.torch
from helpers import default_of

import brainseg_torch as bs
from brainseg_torch.models.files import BUNDLED, digest, model_hash
from brainseg_torch.stored.names import stored_tensors

STORED = Path(__file__).parent / "measures"
HEAD = STORED.parent / "format1/head.nii.gz"
SUMMARY = json.loads((STORED / "summary.json").read_text())


def test_the_first_model_gives_its_released_results():
    found = bs.segment(HEAD, config="dmc-em-1", measure="structures,lesions").summary
    assert (found["model_hash"], found["settings"]) == (SUMMARY["model_hash"], SUMMARY["settings"])
    for key in ("volumes_ml", "structures_ml"):
        assert found[key] == pytest.approx(SUMMARY[key], rel=1e-3, abs=1e-3)
    assert found["lesions"]["volume_ml"] == pytest.approx(SUMMARY["lesions"]["volume_ml"])


def test_a_model_saved_by_that_release_gives_its_results(tmp_path):
    tensors = stored_tensors(bs.load_model(config="dmc-em-1"))
    about = {"format_version": 1, "settings": SUMMARY["settings"], "sha256": digest(tensors)}
    safetensors.torch.save_file(tensors, tmp_path / "m", {"brainseg": json.dumps(about)})
    found = bs.segment(HEAD, model=tmp_path / "m").volumes_ml
    assert found == pytest.approx(SUMMARY["volumes_ml"], rel=1e-4)


@pytest.mark.parametrize(
    "config",
    [STORED / "dmc-em.yaml", {"method": {"pale_weight": 1.1}}, {"anatomist": {"log_odds": {}}}],
)
def test_a_config_that_names_a_hand_set_weight_gets_the_first_model(config):
    assert bs.load_model(config=config).settings == bs.load_model(config="dmc-em-1").settings


@pytest.mark.parametrize("commit", [None, "fd8eb99"])
def test_a_copy_of_the_first_models_file_is_that_model(commit, tmp_path):
    if commit is None:
        copy = bs.load_model(shutil.copy(BUNDLED / "dmc-em-1.safetensors", tmp_path / "m"))
    else:
        copy = default_of(commit, tmp_path)
    assert (model_hash(copy), copy.settings) == (SUMMARY["model_hash"], SUMMARY["settings"])


def test_the_default_model_has_no_hand_set_weight(model):
    text = json.dumps(model.settings)
    names = "pale_weight", "nuclei_weight", "most_need", "prior_contrast", "log_odds"
    assert [name for name in names if name in text] == []


def test_an_error_spells_a_setting_as_the_config_does():
    with pytest.raises(bs.InputError, match=r"'method.most_need' cannot be -1"):
        bs.load_model(config={"method": {"most_need": -1}})
