"""Stored settings and class paths keep their meaning."""

import pytest
import torch

import brainseg_torch as bs
from brainseg_torch import nn
from brainseg_torch.io.configs import read_config, with_overrides
from brainseg_torch.lightning.recipe import read_recipe
from brainseg_torch.models.files import build_model
from brainseg_torch.nn.priors.maps import TunedTissuePrior


@pytest.mark.parametrize(
    ("part", "path", "today"),
    [
        ("bias", "bias.basis.SmoothBiasField", nn.BiasField),
        ("spatial", "spatial.mrf.MeanField", nn.MeanField),
        ("likelihood", "nn.likelihoods.gaussian.GaussianLikelihood", nn.GaussianMixture),
        ("prior", "nn.priors.maps.TunedSketchPrior", TunedTissuePrior),
    ],
)
def test_a_part_that_is_stored_by_its_earlier_path_is_built_and_keeps_that(part, path, today):
    config = {"method": {part: {"type": f"brainseg_torch.{path}"}}}
    model = bs.load_model(method="hmrf-em", config=config, trust=True)
    assert type(getattr(model.method, part)) is today
    assert model.settings["method"][part]["type"] == f"brainseg_torch.{path}"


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
