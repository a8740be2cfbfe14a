"""What was stored with the release of format 1 must keep working.

`format1/` came from that release. To keep the model small, its copy of the bundled brain finder
and template is all zeros.
"""

import gzip
import json
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
from helpers import dice_of, summary_of, voxels

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.io.configs import read_config
from brainseg_torch.lightning.recipe import read_recipe
from brainseg_torch.stored.names import stored_tensors

STORED = Path(__file__).parent / "format1"


def holds(new, old):
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return new == old


def test_a_stored_model_opens_whole_and_gives_its_stored_labels(tmp_path):
    path = tmp_path / "m.safetensors"
    path.write_bytes(gzip.decompress((STORED / "model.safetensors.gz").read_bytes()))
    old = bs.load_model(path)
    for name, tensor in safetensors.torch.load_file(path).items():
        assert torch.equal(stored_tensors(old)[name].float(), tensor.float()), name
    assert holds(old.settings, summary_of(STORED / "result")["settings"])
    first = bs.load_model(config="dmc-em-1")
    old.localiser, old.tissue_network = first.localiser, first.tissue_network
    old.atlas.template = first.atlas.template
    labels = bs.segment(STORED / "head.nii.gz", model=old).labels
    assert (dice_of(labels, voxels(STORED / "result/labels.nii.gz")) > 0.999).all()


@pytest.mark.parametrize("name", ["config.yaml", "dmc-em.yaml"])
def test_a_stored_config_opens_whole(name):
    assert holds(bs.load_model(config=STORED / name).settings, read_config(STORED / name))


@pytest.mark.parametrize("name", ["train_best.yaml", "train_dmc_em.yaml"])
def test_a_stored_recipe_builds_its_model(name):
    from brainseg_torch.models.files import build_model

    built = build_model(read_recipe(STORED / name).model)
    assert holds(built.settings, read_config(STORED / name)["model"])


def test_a_stored_result_is_scored_and_joins_a_new_cohort(tmp_path, capsys):
    old = shutil.copytree(STORED / "result", tmp_path / "old")
    assert main(["evaluate", str(old), str(old / "labels.nii.gz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["dice"] == {"csf": 1, "gm": 1, "wm": 1}
    assert main(["segment", str(STORED / "head.nii.gz"), "-o", str(tmp_path)]) == 0
    header, *rows = (r.split("\t") for r in (tmp_path / "volumes.tsv").read_text().splitlines())
    assert header[:5] == ["subject", "csf_ml", "gm_ml", "wm_ml", "warnings"]
    assert rows[1][0] == "old" and float(rows[1][2]) == summary_of(old)["volumes_ml"]["gm"]
