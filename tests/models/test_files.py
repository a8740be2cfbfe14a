import copy
import json
import shutil
import sys
import zlib
from pathlib import Path

import pytest
import safetensors.torch
import torch

import brainseg_torch as bs
from brainseg_torch.core.names import METHODS
from brainseg_torch.models import files
from brainseg_torch.models.files import BUNDLED, digest, read_model
from brainseg_torch.nn.features.bank import FeatureBank
from brainseg_torch.nn.priors.networks import ResidualPrior, UNetPrior
from brainseg_torch.stored.names import stored_tensors

FILE = BUNDLED / "dmc-em.safetensors"


def rewritten(path, change, source=FILE):
    with safetensors.safe_open(source, "pt") as file:
        about = json.loads(file.metadata()["brainseg"])
    change(about)
    safetensors.torch.save_file(
        safetensors.torch.load_file(source), path, {"brainseg": json.dumps(about)}
    )
    return path


def test_a_saved_model_loads_unchanged(model, tmp_path):
    bs.save_model(model, tmp_path / "m.safetensors")
    loaded = bs.load_model(tmp_path / "m.safetensors")
    assert loaded.settings == model.settings
    assert digest(loaded.state_dict()) == digest(model.state_dict())


@pytest.mark.parametrize("method", ["dmc-em", "forest"])
def test_a_bundled_file_given_by_its_path_is_the_bundled_model(method, tmp_path):
    path = shutil.copy(BUNDLED / f"{method}.safetensors", tmp_path)
    assert bs.load_model(path).settings == bs.load_model(method=method).settings


def test_a_saved_change_of_the_bundled_model_keeps_its_own_settings(tmp_path):
    bs.save_model(bs.load_model(config={"method": {"iterations": 2}}), tmp_path / "m")
    assert bs.load_model(tmp_path / "m").method.iterations == 2


def test_no_tensor_is_bundled_twice():
    states = (safetensors.torch.load_file(path) for path in BUNDLED.glob("*.safetensors"))
    large = [digest({"": t}) for state in states for t in state.values() if t.numel() > 100]
    assert len(large) == len(set(large))


def test_only_the_first_model_needs_its_file(model, tmp_path, monkeypatch):
    for path in set(BUNDLED.glob("*.safetensors")) - {BUNDLED / "dmc-em-1.safetensors"}:
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.setattr(files, "BUNDLED", tmp_path)
    for each in (*(bs.load_model(method=name) for name in METHODS), bs.load_model(FILE)):
        assert digest(each.prior_network.state_dict()) == digest(model.prior_network.state_dict())
    with pytest.raises(bs.InputError, match=r"dmc-em-1.safetensors does not exist"):
        bs.load_model(config="dmc-em-1")


def test_a_methods_file_is_refused_beside_another_default_model(model, tmp_path, monkeypatch):
    other = copy.deepcopy(model)
    other.prior_network.unet.stem.bias.data += 1
    bs.save_model(other, tmp_path / "dmc-em.safetensors")
    monkeypatch.setattr(files, "BUNDLED", tmp_path)
    with pytest.raises(bs.InputError, match="default model of another release"):
        bs.load_model(BUNDLED / "forest.safetensors")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_file_that_has_been_read_is_no_longer_mapped(tmp_path):
    path = Path(shutil.copy(FILE, tmp_path))
    _, tensors = read_model(path)
    assert tensors and str(path) not in Path("/proc/self/maps").read_text()


def test_everything_bundled_is_under_40_mb():
    assert sum(path.stat().st_size for path in BUNDLED.iterdir()) < 40e6


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:5000], lambda raw: raw[:-9] + b"123456789", lambda _: b"hi"]
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    (tmp_path / "m").write_bytes(damage(FILE.read_bytes()))
    with pytest.raises(bs.InputError, match="m is damaged"):
        bs.load_model(tmp_path / "m")


def test_a_file_from_before_a_setting_existed_loads(tmp_path):
    def forget(about):
        del about["settings"]["method"]["prior"]["features"]["reach_mm"]

    bs.save_model(bs.load_model(config="boosting_trees"), source := tmp_path / "trees")
    assert bs.load_model(rewritten(tmp_path / "m", forget, source)).method.prior.trees.leaves.any()


def test_format_1_keeps_its_features_and_tensors():
    """If this fails, stored models have changed their meaning. See docs/architecture.md."""
    sizes = {"intensity": [0, 3], "atlas": [5]}
    options = {"stars": {"tissue_prior": [[3, 2]]}, "random_boxes": 20, "random_sizes_mm": sizes}
    bank = FeatureBank(n_classes=3, n_channels=2, haar_mm=[4], **options)
    state = stored_tensors(bs.load_model(config={"anatomist": None}))
    shapes = {name: list(state[name].shape) for name in sorted(state) if "prior" not in name}
    assert zlib.crc32(json.dumps([bank.features, shapes]).encode()) == 1010087102


@pytest.mark.parametrize(
    "prior", [{"resolution_mm": 2}, {"trees": {"depth": 4}}, {"type": "trees"}]
)
def test_a_config_that_presumes_the_bundled_trees_gets_them(prior):
    assert bs.load_model(config={"method": {"prior": prior}}).method.prior.trees.leaves.any()


def test_format_1_keeps_its_networks_tensors():
    states = (kind(n_classes=3, n_channels=2).state_dict() for kind in (ResidualPrior, UNetPrior))
    shapes = [{name: list(tensor.shape) for name, tensor in state.items()} for state in states]
    assert zlib.crc32(json.dumps(shapes, sort_keys=True).encode()) == 3902729736


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with pytest.raises(bs.InputError, match=r"format 2.*Upgrade"):
        bs.load_model(rewritten(tmp_path / "m", lambda about: about.update(format_version=2)))


def test_an_outside_class_is_imported_only_when_trusted(tmp_path, monkeypatch):
    (tmp_path / "labs_bias.py").write_text("from torch import nn\nclass Flat(nn.Module): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    change = {"bias": {"type": "labs_bias.Flat"}}
    path = rewritten(tmp_path / "m", lambda about: about["settings"]["method"].update(change))
    with pytest.raises(bs.InputError, match="--trust"):
        bs.load_model(path)
    assert "labs_bias" not in sys.modules
    assert type(bs.load_model(path, trust=True).method.bias).__name__ == "Flat"


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ({"spatial": {"betta": 1}}, "Did you mean 'method.spatial.beta'"),
        ({"bias": {"type": "cosin"}}, "cosine"),
        ({"iterations": 0}, "'method.iterations' cannot be 0"),
        ({"prior_weight": float("nan")}, "finite"),
        ({"prior": {"type": "cosine"}}, "Unknown type"),
        ({"prior": {"resolution_mm": 3}}, "fixed by training"),
        ({"prior": {"type": "unet"}}, "fixed by training"),
    ],
)
def test_a_wrong_setting_is_named(method, cause):
    with pytest.raises(bs.InputError, match=cause):
        bs.load_model(config={"method": method})


def test_a_users_module_keeps_its_own_weights():
    prior = torch.nn.Linear(2, 2)
    weight = prior.weight.clone()
    assert torch.equal(bs.load_model(prior=prior).method.prior.weight, weight)
