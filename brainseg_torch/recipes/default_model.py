"""The recipe of the default model. Each stage resumes from what it has left in the run's folder."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pydantic import PositiveInt
from tqdm import tqdm

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.nested import Settings, unknown
from brainseg_torch.io.tensors import save_bundled
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import (
    FIRST_MODEL,
    build_model,
    load_model,
    method_settings,
    save_model,
)
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.preprocess.prior_network import PriorNetwork
from brainseg_torch.recipes.consistency import train_consistency
from brainseg_torch.recipes.corpus import STRIPPED, Corpus
from brainseg_torch.recipes.fsaverage import build_fsaverage
from brainseg_torch.recipes.label_fusion import LabelFusion
from brainseg_torch.recipes.prior import Source, Stage, train_prior, widened
from brainseg_torch.recipes.prior_weight import train_prior_weight
from brainseg_torch.recipes.real_lesions import (
    healthy_examples,
    patient_visits,
    train_default_detector,
)
from brainseg_torch.recipes.references import (
    from_brain_map,
    from_freesurfer,
    from_label_map,
)
from brainseg_torch.recipes.ribbon import ribbon_head, train_ribbon
from brainseg_torch.recipes.self_training import (
    FINE_MM,
    Person,
    model_labelled,
    teacher_from,
)
from brainseg_torch.simulation.labelled_heads import LabelledHead, Landmarks

Sources = list[Source]
Groups = dict[str, Sources]
MODEL_LABELLED = "fine_t1", "coarse_t1", "fine_others", "coarse_others", "model_maps"
REFERENCES = "freesurfer", "freesurfer_maps", "label_maps", "brain_maps"


@dataclass(frozen=True, kw_only=True)
class DefaultModelOptions:
    """The `default_model` entry of a recipe's `bundled` section."""

    supervised: dict[str, Any]
    self_training: dict[str, Any]
    whole_heads: dict[str, Any]
    all_heads: dict[str, Any]
    label_fusion: dict[str, Any]
    refinement: dict[str, Any]
    people: dict[str, PositiveInt]
    paired_people: dict[str, PositiveInt]
    fused_people: dict[str, PositiveInt]
    refinement_people: dict[str, PositiveInt]
    weight_cases: PositiveInt
    weight_steps: PositiveInt
    lesion_steps: PositiveInt
    ribbon_steps: PositiveInt

    def stage(self, name: str, groups: tuple[str, ...] = (*REFERENCES, *MODEL_LABELLED)) -> Stage:
        stage = Builder().build(Stage, getattr(self, name), f"bundled.default_model.{name}.")[0]
        for group in stage.patches.keys() - set(groups):
            raise unknown(f"group for '{name}':", group, groups)
        return stage


def _heads(makers: Mapping[str, Callable[[], LabelledHead]], folder: Path, loop: Loop) -> Sources:
    """Each head as a source of synthetic scans. It is made once, and then read from the folder."""
    sources = []
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in tqdm(makers.items(), "Heads", disable=not loop.progress, leave=False):
        if not (path := folder / f"{name}.safetensors").exists():
            make().save(path)
        sources.append(Source(head := LabelledHead.load(path), Landmarks.of(head)))
    return sources


def reference_groups(first: Segmenter, corpus: Corpus, loop: Loop) -> Groups:
    def maps(read: Callable[[Path], LabelledHead], paths: list[Path]) -> Sources:
        return _heads({p.name.partition(".")[0]: partial(read, p) for p in paths}, folder, loop)

    folder = loop.folder / "heads"
    real = {
        f"aomic_{scan.name.partition('_')[0]}": partial(
            from_freesurfer, scan, labels, first.extractor
        )
        for scan, labels in corpus.freesurfer()
    }
    heads, label_maps = _heads(real, folder, loop), maps(from_label_map, corpus.label_maps())
    return {
        "freesurfer": [replace(each, scan=0) for each in heads],
        "freesurfer_maps": heads,
        "label_maps": [replace(each, labelled_by="synthseg") for each in label_maps],
        "brain_maps": maps(from_brain_map, corpus.brain_maps()),
    }


def model_labelled_heads(
    teacher: Segmenter, people: Mapping[str, Person], stage: str, loop: Loop, **options: Any
) -> dict[str, Source]:
    makers = {n: partial(model_labelled, teacher, each, **options) for n, each in people.items()}
    heads = _heads(makers, loop.folder / stage / "heads", loop)
    return {n: replace(each, labelled_by="model") for n, each in zip(people, heads, strict=True)}


def by_kind_of_scan(heads: Iterable[Source]) -> Groups:
    groups = Groups((name, []) for name in MODEL_LABELLED)
    for each in heads:
        for scan, voxel_mm in enumerate(each.head.voxel_mm):
            size = "fine" if max(voxel_mm) < FINE_MM else "coarse"
            groups[f"{size}_{'others' if scan else 't1'}"].append(replace(each, scan=scan))
        if max(each.head.voxel_mm[0]) < FINE_MM:
            groups["model_maps"].append(each)
    return groups


def self_trained(
    first: Segmenter, references: Groups, corpus: Corpus, sizes: DefaultModelOptions, loop: Loop
) -> PriorNetwork:
    """Trained on FreeSurfer's labels, and then also on real heads as that network labels them."""
    assert first.structure_network is not None
    torch.manual_seed(0)
    network = widened(first.structure_network.network).to(first.device)
    train_prior(network, references, sizes.stage("supervised", REFERENCES), loop, "supervised", 0)
    people, name = corpus.unlabelled(sizes.people), "self_training"
    heads = model_labelled_heads(teacher_from(first, network), people, name, loop)
    groups = references | by_kind_of_scan(heads.values())
    train_prior(network, groups, sizes.stage(name), loop, name, 1)
    return network.half().float()


def make_consistent(
    first: Segmenter,
    network: PriorNetwork,
    references: Groups,
    corpus: Corpus,
    sizes: DefaultModelOptions,
    loop: Loop,
) -> dict[str, Source]:
    """Train on pairs of protocols, and return the model-labelled heads by their names.

    The self-trained network takes the edge of a loose mask for the edge of the cortex. So it first
    learns from whole heads, which are stripped in simulation, and only then labels stripped ones.
    """
    people, heads = corpus.unlabelled(sizes.paired_people), dict[str, Source]()
    for seed, name in enumerate(("whole_heads", "all_heads"), 2):
        new = {n: p for n, p in people.items() if n.startswith(STRIPPED) == (name == "all_heads")}
        heads |= model_labelled_heads(teacher_from(first, network), new, name, loop)
        groups = references | by_kind_of_scan(heads.values())
        train_consistency(network, groups, sizes.stage(name), loop, name, seed)
        network.half().float()
    return heads


def with_fused_labels(
    heads: Mapping[str, Source], references: Groups, stage: str, loop: Loop
) -> Sources:
    """The heads, of which those with fine voxels get their hidden borders from label fusion."""
    fusion = LabelFusion(
        [each.head for each in references["freesurfer"] + references["brain_maps"]]
    )
    makers = {
        name: partial(fusion, each.head)
        for name, each in heads.items()
        if max(each.head.voxel_mm[0]) < FINE_MM
    }
    fused = _heads(makers, loop.folder / stage / "fused", loop)
    pairs = zip(makers, fused, strict=True)
    return [*({**heads} | {n: replace(each, labelled_by="fusion") for n, each in pairs}).values()]


def train_on_fused_labels(
    first: Segmenter,
    network: PriorNetwork,
    references: Groups,
    corpus: Corpus,
    sizes: DefaultModelOptions,
    loop: Loop,
) -> Groups:
    """`make_consistent`, and train on pairs again with more people. Returns all the heads."""
    heads, name = make_consistent(first, network, references, corpus, sizes, loop), "label_fusion"
    new = {n: p for n, p in corpus.unlabelled(sizes.fused_people).items() if n not in heads}
    heads |= model_labelled_heads(teacher_from(first, network), new, name, loop)
    groups = references | by_kind_of_scan(with_fused_labels(heads, references, name, loop))
    train_consistency(network, groups, sizes.stage(name), loop, name, 4)
    network.half().float()
    return groups


def refine(
    first: Segmenter,
    network: PriorNetwork,
    references: Groups,
    corpus: Corpus,
    sizes: DefaultModelOptions,
    loop: Loop,
) -> None:
    """Label everybody anew, and train on the widest range of contrasts."""
    people, name = corpus.unlabelled(sizes.refinement_people), "refinement"
    heads = model_labelled_heads(
        teacher_from(first, network), people, name, loop, white_from_em=0.5, all_contrasts=True
    )
    groups = references | by_kind_of_scan(with_fused_labels(heads, references, name, loop))
    train_consistency(network, groups, sizes.stage(name), loop, name, 5)
    network.half().float()


def with_learned_weight(
    first: Segmenter, network: PriorNetwork, groups: Groups, sizes: DefaultModelOptions, loop: Loop
) -> Segmenter:
    torch.manual_seed(0)
    model = build_model(method_settings("dmc-em")).to(first.device)
    model.extractor, model.atlas, model.prior_network = first.extractor, first.atlas, network
    # The network knows the two FreeSurfer heads by heart, so more of them would overrate it.
    real = ("fine_t1", "label_maps") * 2 + ("freesurfer", "fine_others", "coarse_others", "fine_t1")
    kinds = [(groups[name], False) for name in (*real, *["coarse_t1"] * 3)]
    kinds += [(groups[name], True) for name in ("label_maps", "model_maps") * 2]
    train_prior_weight(model, kinds, sizes.weight_cases, sizes.weight_steps, loop)
    return model


def save_surface_models(
    model: Segmenter, corpus: Corpus, steps: int, loop: Loop, out: Path
) -> None:
    ribbon = train_ribbon([ribbon_head(model, *files) for files in corpus.ribbons()], steps, loop)
    save_bundled(ribbon, "ribbon", out)
    scans = [corpus.template(), *(scan for scan, _ in corpus.freesurfer())]
    save_bundled(
        build_fsaverage(model, ribbon, corpus.data / "fsaverage5", scans), "fsaverage", out
    )


def train_default_model(
    recipe: Settings, corpus: Corpus, out: Path, *, device: str, progress: bool
) -> None:
    """Write the default model, the ribbon network and the standard surface into a folder."""
    options, where = read_recipe(recipe).options, find_device(device)
    given = recipe["bundled"]["default_model"]
    sizes = Builder().build(DefaultModelOptions, given, "bundled.default_model.")[0]
    corpus.check()
    loop = loop_for(out, options, recipe, corpus.label_maps(), where, progress)
    first = load_model(config=FIRST_MODEL).to(where)
    references = reference_groups(first, corpus, loop)
    network = self_trained(first, references, corpus, sizes, loop)
    groups = train_on_fused_labels(first, network, references, corpus, sizes, loop)
    # Before the refinement, after which the network knows its heads too well to be judged on them.
    model = with_learned_weight(first, network, groups, sizes, loop)
    visits = {name: patient_visits(model, each) for name, each in corpus.patients().items()}
    healthy, masks = healthy_examples(model, corpus), corpus.lesion_masks()
    model.lesions = train_default_detector(visits, healthy, masks, loop, sizes.lesion_steps)
    refine(first, network, references, corpus, sizes, loop)
    out.mkdir(parents=True, exist_ok=True)
    save_model(model, out / "dmc-em.safetensors")
    save_surface_models(model.cpu(), corpus, sizes.ribbon_steps, loop, out)
