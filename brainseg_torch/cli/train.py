"""`brainseg train`."""

import math
import os
import warnings
from argparse import Namespace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from brainseg_torch.cli.columns import print_table
from brainseg_torch.cli.process import say
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.nested import Settings
from brainseg_torch.core.threads import use_threads
from brainseg_torch.io.configs import read_configs, with_overrides
from brainseg_torch.lightning.checkpoints import Terminated
from brainseg_torch.lightning.cohorts.checks import CohortWarning
from brainseg_torch.lightning.cohorts.sources import with_described_classes
from brainseg_torch.lightning.cohorts.training import Scores, cross_validate, score, train
from brainseg_torch.recipes.boosting import train_boosting_trees
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.default_model import train_default_model
from brainseg_torch.recipes.methods import train_bundled
from brainseg_torch.recipes.standard_errors import fit_standard_errors
from brainseg_torch.recipes.surfaces import train_surface_models


def _print_scores(title: str, scores: Scores) -> None:
    names = list(next(iter(scores.values())))
    drawn = [[each[n] for each in scores.values() if not math.isnan(each[n])] for n in names]
    means = [fmean(values) if values else None for values in drawn]
    rows = [[n, *(None if math.isnan(v) else v for v in s.values())] for n, s in scores.items()]
    print_table([[title, *names], *rows, ["mean", *means]])


def _bundled(arguments: Namespace, recipe: Settings) -> None:
    data = Path(os.environ.get("BRAINSEG_DATA", "../shared/data"))
    out = arguments.out or Path("out/bundled")
    headmaps = arguments.headmaps or data / "headmaps"
    shared = {"device": arguments.device, "progress": not arguments.quiet}
    corpus = Corpus(data, Path(os.environ.get("BRAINSEG_CORPUS", "../corpus")) / "train")
    if "default_model" in (recipe["bundled"] or {}):
        train_default_model(recipe, corpus, out, **shared)
    elif "surfaces" in (recipe["bundled"] or {}):
        train_surface_models(recipe, corpus, out, **shared)
    elif "standard_errors" in (recipe["bundled"] or {}):
        fit_standard_errors(recipe, corpus, out, **shared)
    elif "boosting" in (recipe["bundled"] or {}):
        train_boosting_trees(recipe, corpus, out, **shared)
    else:
        train_bundled(recipe, data, headmaps, out, **shared)
    say(f"Wrote the bundled models into {out}")


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def run(arguments: Namespace) -> int:
    try:
        with warnings.catch_warnings(action="always", category=CohortWarning):
            warnings.showwarning = _show_warning
            return _train(arguments)
    except Terminated as stop:
        say("Stopped, with a checkpoint. The same command continues from here.")
        return stop.code
    except (torch.OutOfMemoryError, MemoryError):
        raise InputError(
            "Training ran out of memory. Lower training.batch_size, voxels or patch_mm."
        ) from None


def _train(arguments: Namespace) -> int:
    use_threads(arguments.threads)
    sources = arguments.config or ["train_best"]
    seed = [] if arguments.seed is None else [f"training.seed={arguments.seed}"]
    recipe = with_overrides(read_configs(sources), [*arguments.set, *seed])
    if ("bundled" in recipe) == bool(arguments.cohort):
        need = "learns from label maps and takes no" if arguments.cohort else "needs"
        raise SettingsError(f"{' with '.join(sources)} {need} --cohort.")
    if "bundled" in recipe:
        _bundled(arguments, recipe)
        return 0
    recipe = with_described_classes(recipe, arguments.cohort)  # The validation has them too.
    shared = {"device": arguments.device, "trust": arguments.trust, "progress": not arguments.quiet}
    if arguments.folds:
        near = arguments.out or Path("folds")
        _print_scores(
            "Dice", cross_validate(recipe, arguments.cohort, arguments.folds, near, **shared)
        )
    if arguments.out:
        model = train(
            recipe, arguments.cohort, arguments.out, validation=arguments.validation, **shared
        )
        say(f"Wrote {arguments.out}")
        if arguments.validation:
            _print_scores("Validation Dice", score(model, recipe, arguments.validation))
    return 0
