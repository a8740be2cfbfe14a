"""A lab's tissue model of each release keeps its tissues, and gets today's structures.

Each was trained by its release on `format1/head.nii.gz`. To keep it small, its file lacks the
tensors that it shares with the first bundled model.
"""

import gzip
import json
from pathlib import Path

import pytest
import safetensors.torch

import brainseg_torch as bs
from brainseg_torch.models.files import BUNDLED, read_model

HERE = Path(__file__).parent
HEAD = HERE / "format1/head.nii.gz"


def whole(release, path):
    path.write_bytes(own := gzip.decompress((HERE / release / "lab.safetensors.gz").read_bytes()))
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    first = read_model(BUNDLED / "dmc-em-1.safetensors")[1]
    shared = {n: t for n, t in first.items() if n.startswith(("finder.", "atlas.template"))}
    path.write_bytes(safetensors.torch.save(safetensors.torch.load(own) | shared, metadata))
    return path


@pytest.mark.parametrize("release", ["measures", "steady"])
def test_it_gives_its_released_volumes_and_hash(release, tmp_path):
    stored = json.loads((HERE / release / "lab.json").read_text())
    found = bs.segment(HEAD, model=whole(release, tmp_path / "m")).summary
    assert (found["model_hash"], found["settings"]) == (stored["model_hash"], stored["settings"])
    # Some features of the training scan equal a threshold, so rounding decides.
    assert found["volumes_ml"] == pytest.approx(stored["volumes_ml"], rel=1e-3)


def test_structures_and_icv_do_not_depend_on_the_model(model, tmp_path):
    models = bs.load_model(whole("steady", tmp_path / "m")), bs.load_model(method="hmrf-em")
    expected, *others = (
        bs.segment(HEAD, model=each, measure="structures").summary for each in (model, *models)
    )
    for found in others:
        assert found["volumes_ml"] != pytest.approx(expected["volumes_ml"], rel=0.01)
        assert found["icv_ml"] == pytest.approx(expected["icv_ml"], rel=0.003)
        assert found["structures_ml"] == pytest.approx(
            expected["structures_ml"], rel=0.02, abs=0.02
        )
