"""Fit the laws of the standard errors to simulated rescans of real heads."""

import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import nibabel as nib
import torch
from pydantic import PositiveInt
from torch import Tensor

from brainseg_torch.api import longitudinal, segment
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.nested import Settings
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.qc.standard_errors import (
    FAMILIES,
    STANDARD_ERRORS,
    Quantity,
    at,
    change_errors,
    hardships,
    quantities,
    standard_errors,
)
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.simulation.rescans import Protocol, Rescans

# The priors' standard deviations: of a kind's own log error, of a family's power and of the log
# weight of a hardship, and of a family's departure from that weight.
KIND_SPREAD, POWER_SPREAD, WEIGHT_SPREAD, FAMILY_SPREAD = 0.3, 0.15, 1.5, 1.0
USUAL_POWER = -0.2
# A scan's figures err together, so that this many of them say no more than one independent one.
FIGURES_AS_ONE = 4


class Run(NamedTuple):
    summary: dict[str, Any]
    spacing_mm: tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class Series:
    """The scans that a pattern finds in the corpus or the data, and what each is rescanned for."""

    scans: str
    people: PositiveInt
    protocols: list[Protocol]
    measure: str
    change: bool = False


def _stored(path: Path, make: Callable[[], list[Run]]) -> list[Run]:
    if not path.exists():
        replace_file(path, json.dumps(make()).encode())
    return [Run(*each) for each in json.loads(path.read_bytes())]


def rescanned(
    model: Segmenter, scan: Path, series: Series, folder: Path
) -> tuple[list[Run], list[Run]]:
    """A head's rescans, each segmented alone; and the first two as visits, if the series asks."""

    @cache
    def head() -> tuple[Volume, Tensor]:
        volume = read_image(scan).volume
        return volume, segment(volume.data, affine=volume.affine, model=model).labels.cpu() > 1

    def image(number: int) -> nib.Nifti1Image:
        seed = zlib.crc32(f"{scan.name} {series.measure} {number}".encode())
        volume = Rescans(seed)(*head(), series.protocols[number])
        return nib.Nifti1Image(volume.data[0].numpy(), volume.affine.numpy())

    def runs(*numbers: int) -> list[Run]:
        images = list(map(image, numbers))
        if images[1:]:
            results = longitudinal(images, model=model, measure=series.measure).results
        else:
            results = [segment(images, model=model, measure=series.measure)]
        sizes = (nib.affines.voxel_sizes(each.affine).tolist() for each in images)
        return [Run(result.summary, mm) for result, mm in zip(results, sizes, strict=True)]

    name = f"{scan.parent.name}_{scan.name.partition('.')[0]}_{series.measure}"
    alone = (
        _stored(folder / f"{name}_{n}.json", partial(runs, n)) for n in range(len(series.protocols))
    )
    visits = _stored(folder / f"{name}.json", partial(runs, 0, 1)) if series.change else []
    return [run for (run,) in alone], visits


def fit_laws(heads: Sequence[Sequence[Run]]) -> dict[str, Any]:
    """By restricted maximum likelihood: each figure of each head has its own unknown true value."""
    rows: list[tuple[int, Quantity, dict[str, float]]] = []
    groups, kinds = dict[object, int](), dict[tuple[str, str], int]()
    for number, runs in enumerate(heads):
        for summary, spacing_mm in runs:
            hard = hardships(summary["quality"], spacing_mm)
            for each in (each for each in quantities(summary) if each.size):
                rows.append((groups.setdefault((number, each.path), len(groups)), each, hard))
                kinds.setdefault((each.family, each.kind), len(kinds))
    group, family, kind = torch.tensor(
        [[g, FAMILIES.index(q.family), kinds[q.family, q.kind]] for g, q, _ in rows]
    ).T
    value, size = torch.tensor([[q.scale, q.size] for _, q, _ in rows]).double().log().T
    amounts = torch.tensor([[*hard.values()] for *_, hard in rows]).double()
    shapes = (
        (len(FAMILIES),),
        (len(FAMILIES),),
        (len(kinds),),
        (1, len(hard)),
        (len(FAMILIES), len(hard)),
    )
    level, power, own, shared, departure = parameters = [
        torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes
    ]
    optimiser = torch.optim.LBFGS(parameters, max_iter=1000, line_search_fn="strong_wolfe")

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(groups)).index_add(0, group, values)

    def loss() -> Tensor:
        optimiser.zero_grad()
        log_error = level[family] - 3 + (USUAL_POWER + power[family]) * size + own[kind]
        variance = (2 * log_error).exp() * (
            1 + (amounts * (shared + departure).exp()[family]).sum(1)
        )
        precision = total(1 / variance)
        errors = value - (total(value / variance) / precision)[group]
        deviance = (errors**2 / variance + variance.log()).sum() + precision.log().sum()
        spreads = 3, POWER_SPREAD, KIND_SPREAD, WEIGHT_SPREAD, FAMILY_SPREAD
        priors = (
            (each / spread).square().sum() for each, spread in zip(parameters, spreads, strict=True)
        )
        (penalised := deviance / FIGURES_AS_ONE + sum(priors)).backward()
        return penalised

    optimiser.step(loss)
    weights, offsets = (shared + departure).exp().tolist(), own.tolist()
    return {
        name: {
            "log_error": round(level[n].item() - 3, 3),
            "power": round(USUAL_POWER + power[n].item(), 3),
            "hardships": {key: round(w, 3) for key, w in zip(hard, weights[n], strict=True)},
            "kinds": {k: round(offsets[i], 2) for (f, k), i in kinds.items() if f == name},
        }
        for n, name in enumerate(FAMILIES)
    }


def cross_validated(heads: Sequence[Sequence[Run]]) -> dict[str, Any]:
    """The laws, widened by as much as they fall short in heads that they were not fitted to."""
    squares = {name: list[float]() for name in FAMILIES}
    for number, runs in enumerate(heads):
        laws = fit_laws([*heads[:number], *heads[number + 1 :]])
        errors = [standard_errors(*run, laws) for run in runs]
        for (first, its), (second, theirs) in combinations(zip(runs, errors, strict=True), 2):
            for each in quantities(first.summary):
                if (a := at(its, each.path)) and (b := at(theirs, each.path)):
                    difference = at(second.summary, each.path) - each.value
                    squares[each.family].append(difference**2 / (a**2 + b**2))
    laws = fit_laws(heads)
    for name, law in laws.items():
        widening = math.log(max(fmean(squares[name] or [1]), 1)) / 2
        law["log_error"] = round(law["log_error"] + widening, 3)
    return laws


def fit_change(pairs: Sequence[Sequence[Run]], laws: Mapping[str, Any]) -> dict[str, float]:
    """The root mean square of the changes between rescans, in the errors of a plain difference."""
    keys = {
        "brain": "brain_volume_change_percent",
        "ventricles": "ventricle_volume_change_percent",
        "structures": "structures_change_percent",
    }
    ratios = {name: list[float]() for name in keys}
    for pair in pairs:
        first, later = (
            run.summary | {STANDARD_ERRORS: standard_errors(*run, laws)} for run in pair
        )
        plain = change_errors(first, later, dict.fromkeys(keys, 1))
        for name, key in keys.items():
            changes, errors = (
                c if isinstance(c := each[key], dict) else {key: c}
                for each in (later["change"], plain)
            )
            ratios[name] += [changes[n] / errors[n] for n in changes if changes[n] and errors[n]]
    return {name: round(math.hypot(*each) / len(each) ** 0.5, 3) for name, each in ratios.items()}


def fit_standard_errors(
    recipe: Settings, corpus: Corpus, out: Path, *, device: str, progress: bool
) -> None:
    """Write the laws for the bundled model into a folder. It resumes."""
    given, prefix = recipe["bundled"][STANDARD_ERRORS], f"bundled.{STANDARD_ERRORS}."
    every = [Builder().build(Series, each, f"{prefix}{name}.")[0] for name, each in given.items()]
    corpus.check()
    loop = loop_for(out, read_recipe(recipe).options, recipe, [], find_device(device), progress)
    model = load_model().to(find_device(device))
    found = [
        rescanned(model, scan, series, loop.folder)
        for series in every
        for scan in sorted([*corpus.train.glob(series.scans), *corpus.data.glob(series.scans)])[
            : series.people
        ]
    ]
    laws = cross_validated([runs for runs, _ in found])
    laws["change"] = fit_change([visits for _, visits in found if visits], laws)
    out.mkdir(parents=True, exist_ok=True)
    replace_file(out / f"{STANDARD_ERRORS}.json", (json.dumps(laws, indent=1) + "\n").encode())
