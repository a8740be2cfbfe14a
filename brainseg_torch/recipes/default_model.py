"""The recipe of the default model. Each stage resumes from what it has left in the run's folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pydantic import PositiveInt

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.nested import Settings, unknown
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import build_model, method_settings, save_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.nn.layers import UNet
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.heads import GROUPS, Groups, labelled_groups
from brainseg_torch.recipes.learner import Learner
from brainseg_torch.recipes.pairs import Pairs
from brainseg_torch.recipes.pathology import patches_of, train_context
from brainseg_torch.recipes.prior import Round, train_prior
from brainseg_torch.recipes.prior_weight import train_prior_weights
from brainseg_torch.recipes.real_lesions import train_default_detector
from brainseg_torch.recipes.start import released_model
from brainseg_torch.simulation.donors import Donors, glioma_of, infarcts_in


@dataclass(frozen=True, kw_only=True)
class DefaultModelOptions:
    """The `default_model` entry of a recipe's `bundled` section."""

    start: str
    people: dict[str, PositiveInt]
    rounds: dict[str, dict[str, Any]]
    context_pairs: PositiveInt
    context_steps: PositiveInt
    weight_cases: PositiveInt
    weight_steps: tuple[PositiveInt, PositiveInt]
    lesion_steps: PositiveInt

    def round(self, name: str) -> Round:
        prefix = f"bundled.default_model.rounds.{name}."
        plan: Round = Builder().build(Round, self.rounds[name], prefix)[0]
        for kind, shares in plan.pairs.items():
            for group in shares.keys() - set(GROUPS):
                raise unknown(f"group for '{kind}':", group, GROUPS)
        return plan


def started_from(released: Segmenter) -> Segmenter:
    """The default model's parts, with the weights of a released one in all but the network."""
    torch.manual_seed(0)
    model = build_model(method_settings("dmc-em")).to(released.device)
    state = {n: t for n, t in released.state_dict().items() if not n.startswith("prior_network.")}
    model.load_state_dict(state, strict=False)
    return model


def train_network(
    model: Segmenter,
    released: Segmenter,
    groups: Groups,
    corpus: Corpus,
    sizes: DefaultModelOptions,
    loop: Loop,
) -> None:
    """The U-Net in its rounds, and then its head for pathology on the last round's pairs."""
    network = model.prior_network
    gliomas = {id(each.head): each.head for each in groups["gliomas"]}.values()
    donors = Donors(list(map(glioma_of, gliomas)), infarcts_in(corpus.stroke_masks()))

    def learner_from(unet: UNet) -> Learner:
        torch.manual_seed(0)
        learner = Learner(model.settings["prior_network"]["widths"]).to(model.device)
        learner.start_from(unet)
        return learner

    learner = learner_from(released.prior_network.unet)
    for seed, name in enumerate(sizes.rounds):
        plan = sizes.round(name)
        pairs = Pairs(groups, plan.pairs, donors, seed)
        learner = learner_from(network.unet) if plan.fresh else learner
        train_prior(learner, pairs, plan, loop, name)
        learner.hand_to(network.unet)
    patches = patches_of(network, pairs, sizes.context_pairs, loop.folder / "features")
    train_context(network, patches, sizes.context_steps, loop)
    network.half().float()


def train_default_model(
    recipe: Settings, corpus: Corpus, out: Path, *, device: str, progress: bool
) -> None:
    """Write the default model into a folder."""
    options, where = read_recipe(recipe).options, find_device(device)
    given = recipe["bundled"]["default_model"]
    sizes = Builder().build(DefaultModelOptions, given, "bundled.default_model.")[0]
    for name in sizes.rounds:  # A wrong setting is named before anything is trained.
        sizes.round(name)
    corpus.check()
    loop = loop_for(out, options, recipe, corpus.label_maps(), where, progress)
    released = released_model(sizes.start, loop.folder).to(where)
    model = started_from(released)
    groups = labelled_groups(
        released, corpus, sizes.people, loop.folder / "heads", progress=progress
    )
    train_network(model, released, groups, corpus, sizes, loop)
    train_prior_weights(model, groups, sizes.weight_cases, sizes.weight_steps, loop)
    model.lesions = train_default_detector(
        released, corpus, corpus.patients(), loop, sizes.lesion_steps
    )
    out.mkdir(parents=True, exist_ok=True)
    save_model(model, out / "dmc-em.safetensors")
