"""Every import path, name, argument and option of the release with the measures still works.

`interface.py` listed them, in that release.
"""

import importlib
import pickle
import pkgutil
import runpy
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import brainseg_torch as bs
from brainseg_torch import _moved
from brainseg_torch.cli import arguments, fast
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.configs import read_config, with_overrides
from brainseg_torch.lightning.recipe import read_recipe
from brainseg_torch.methods.hand_set_weight import HAND_SET
from brainseg_torch.models.files import build_model
from brainseg_torch.models.settings import TYPES
from brainseg_torch.nn import Forest

HERE = Path(__file__).parent
TODAY = runpy.run_path(HERE / "interface.py")
LINES = [line.split() for line in (HERE / "measures/interface.txt").read_text().splitlines()]


def released(kind):
    found = [words for first, *words in LINES if first == kind]
    assert found
    return found


def test_every_module_imports():
    for (name,) in released("module"):
        importlib.import_module(name)


def test_every_attribute_is_there():
    names = {
        path: TODAY["members"](pkgutil.resolve_name(path)) for path, _ in released("attribute")
    }
    assert [(path, name) for path, name in released("attribute") if name not in names[path]] == []


def accepts(thing, old):
    """Whether every call that the old parameters allowed still binds, with the same defaults."""
    new = TODAY["parameters"](thing)
    owner = f"{thing.__module__}.{thing.__qualname__}".removeprefix("brainseg_torch.")
    names = _moved.MEMBERS.get(owner, {})
    if owner == "methods.em.ExpectationMaximisation":  # It hands these on, as `**released`.
        new, names = [*new, *(f"{n}={v}" for n, v in HAND_SET.items())], _moved.SETTINGS
    old = [word.replace("'sketch'", "'tissue_prior'") for word in old]  # A map, in a default.
    old = [names.get(n, n) + equals + value for n, equals, value in (w.partition("=") for w in old)]
    by_position = old[: old.index("*")] if "*" in old else old
    required = [word for word in new if "=" not in word and word != "*"]
    return (
        [w.split("=")[0] for w in new[: len(by_position)]] == [w.split("=")[0] for w in by_position]
        and all(word in new or word in [w.split("=")[0] for w in new] for word in old)
        and set(required) <= set(old)
    )


def test_every_call_takes_its_arguments():
    calls = released("call")
    assert [path for path, *old in calls if not accepts(pkgutil.resolve_name(path), old)] == []


@pytest.mark.parametrize("old", ["b a=1", "a b=2", "a b=1 * d=0", "", "a b=1 c=0"])
def test_a_changed_signature_is_noticed(old):
    def function(a, b=1, *, c=0): ...

    assert accepts(function, ["a", "b=1"]) and not accepts(function, old.split())


def test_every_type_of_part_is_known():
    assert [kind for (kind,) in released("type") if _moved.current_name(kind) not in TYPES] == []


def test_every_option_is_there():
    parsers = arguments.build_parser(), fast.build_parser()
    today = [" ".join(pair).split() for parser in parsers for pair in TODAY["options"](parser)]
    assert [words for words in released("option") if words not in today] == []


def test_an_old_argument_sets_the_new_attribute():
    assert Forest(n_classes=3, feature_share=0.7).feature_fraction == 0.7
    zeros = torch.zeros(1, 2, 2, 2)
    scan = bs.Scan(zeros, zeros[0] > 0, (1, 1, 1), *[zeros] * 5)
    changed = replace(scan, sketch=zeros + 1)
    assert changed.sketch is changed.tissue_prior and changed.tissue_prior.all()


def test_a_part_set_under_its_old_name_is_the_one_that_runs_and_is_saved():
    model, other = bs.load_model(method="hmrf-em"), bs.load_model(method="hmrf-em").initial_fit
    names = list(model.state_dict())
    model.first_pass = other
    assert model.initial_fit is other and list(model.state_dict()) == names
    assert "first_pass.log_gains" in names and "finder.locator.head.weight" in names


def test_a_state_dict_loads_under_either_name_also_inside_another_module():
    holder = torch.nn.ModuleDict({"model": bs.load_model(method="hmrf-em")})
    for value, name in enumerate(["first_pass", "initial_fit"], 1):
        state = holder.state_dict()
        del state["model.first_pass.log_gains"]
        holder.load_state_dict(state | {f"model.{name}.log_gains": torch.full((2,), value)})
        assert holder.model.initial_fit.log_gains.tolist() == [value] * 2
    assert list(pickle.loads(pickle.dumps(holder)).state_dict()) == list(holder.state_dict())


def test_a_subclass_that_overrides_an_old_method_is_still_called():
    class Counting(Volume):
        def holding(self, data):
            return super().holding(data + 1)

    zeros = torch.zeros(1, 2, 2, 2)
    assert Counting(zeros, torch.eye(4).double()).with_data(zeros).data.eq(1).all()


@pytest.mark.parametrize("name", ["first_pass", "initial_fit"])
def test_a_setting_overrides_a_recipe_under_either_name(name):
    recipe = with_overrides(read_config("train_dmc_em"), [f"model.{name}.iterations=2"])
    fit = build_model(read_recipe(recipe).model).initial_fit
    assert (fit.iterations, fit.bias.stiffness_mm) == (2, 30)


class OwnPrior(torch.nn.Module):
    def __init__(self, sketch=0, tissue_prior=0):
        super().__init__()
        self.arguments = sketch, tissue_prior


def test_the_settings_of_a_users_class_are_not_renamed():
    prior = {"type": f"{__name__}.OwnPrior", "sketch": 1, "tissue_prior": 2}
    model = bs.load_model(method="hmrf-em", config={"method": {"prior": prior}}, trust=True)
    assert model.method.prior.arguments == (1, 2) and model.settings["method"]["prior"] == prior
