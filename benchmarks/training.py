"""The training recipes on IBSR: trained on train.csv and scored on test.csv. It resumes."""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import torch
from cases import BRAINSEG, DATA, RESULTS, heading, remembered, row, text, timed

import brainseg_torch as bs
from brainseg_torch.core.scan import most_probable
from brainseg_torch.io.tables import read_cohort
from brainseg_torch.lightning.cohorts.training import score

IBSR = DATA / "ibsr18"


def trained(recipe: str, rows: int = 7, *settings: str) -> None:
    """Print one run. More than seven rows repeat the scans."""
    name = " ".join([recipe, f"{rows} rows", *settings])

    def compute() -> list:
        folder = RESULTS / "models" / name
        shutil.rmtree(folder, ignore_errors=True)  # A resumed run would look faster than it is.
        folder.mkdir(parents=True)
        subjects = (read_cohort(IBSR / "train.csv") * rows)[:rows]
        lines = [f"{each.images[0].resolve()},{each.label.resolve()}" for each in subjects]
        table, out = folder / "cohort.csv", folder / "model.safetensors"
        table.write_text("\n".join(["image,label", *lines]))
        changes = [f"--set={setting}" for setting in settings]
        cost = timed(
            [
                *BRAINSEG,
                "train",
                "--config",
                recipe,
                "--cohort",
                table,
                "-o",
                out,
                "--quiet",
                *changes,
            ]
        )
        scores = score(bs.load_model(out), recipe, IBSR / "test.csv").values()
        return [np.mean([list(each.values()) for each in scores], 0).tolist(), *cost]

    dice, seconds, gigabytes = remembered(name, compute)
    row(name, text(dice), f"{seconds / 60:.1f}", f"{gigabytes:.1f}")


def recipes() -> None:
    for recipe in ("train_dmc_em", "train_forest", "train_best", "train_unet_prior"):
        trained(recipe)


def tuning() -> None:
    trained("train_dmc_em", 7, "training.fine_tune_steps=0")
    trained("train_dmc_em")


def curve() -> None:
    for rows in (1, 3, 7):
        trained("train_best", rows)


def memory() -> None:
    for rows in (3, 30):
        trained("train_dmc_em", rows, "training.fine_tune_steps=0")


def lightgbm() -> None:
    """One stage on the same binned features, scored on voxels of the held-out scans."""
    import lightgbm as lgb

    from brainseg_torch.lightning.cohorts.examples import binned, feature_tables
    from brainseg_torch.lightning.cohorts.preparation import prepare_examples
    from brainseg_torch.lightning.cohorts.training import untrained_model
    from brainseg_torch.lightning.loop import Loop
    from brainseg_torch.lightning.recipe import read_recipe
    from brainseg_torch.lightning.trees.histograms import to_bins
    from brainseg_torch.lightning.trees.training import TreeTraining, table_reader

    recipe, folder = read_recipe("train_best"), Path(RESULTS, "lightgbm")
    shutil.rmtree(folder, ignore_errors=True)
    model, loop = untrained_model(recipe, 1, trust=False), Loop(folder, progress=False)
    cohorts = (read_cohort(IBSR / f"{name}.csv") for name in ("train", "test"))
    paths, held_out = prepare_examples(model, recipe, *cohorts, loop)
    stage = model.method.prior.first.previous
    samples = binned(feature_tables(model, stage, paths, 900_000 // len(paths), 0), 2)
    tables, labels = zip(*feature_tables(model, stage, held_out, 100_000, 0), strict=True)
    table, truth, trees = torch.cat(tables, 1), torch.cat(labels), stage.trees
    rounds, started = trees.leaves.shape[1], time.perf_counter()
    loop.fit("trees", TreeTraining(trees, samples, 0, None), epochs=rounds)
    seconds = time.perf_counter() - started
    with torch.no_grad():
        accuracy = (most_probable(trees(table_reader(table))) == truth).float().mean()
    print(f"\n{tuple(samples.bins.shape)} features x voxels, {rounds} rounds")
    print(f"Ours: {seconds:.1f} s, accuracy {accuracy:.4f}")
    settings = {"objective": "multiclass", "num_class": 4, "num_threads": 2, "verbose": -1}
    settings |= {"max_bin": 64, "learning_rate": 0.15, "lambda_l2": 2}
    data = lgb.Dataset(samples.bins.T.numpy(), samples.labels.numpy(), params=settings).construct()
    booster, seconds, scores = lgb.Booster(settings, data), 0.0, 0.0
    bins = to_bins(table, samples.edges).T.float().contiguous().numpy()
    for done in range(3 * rounds):  # It stops as soon as it is as accurate.
        started = time.perf_counter()
        booster.update()
        seconds += time.perf_counter() - started
        scores = scores + booster.predict(bins, done, 1, raw_score=True)
        if (theirs := (scores.argmax(1) == truth.numpy()).mean()) >= accuracy:
            break
    print(f"LightGBM: {seconds:.1f} s, accuracy {theirs:.4f} after {done + 1} rounds")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recipes, tuning, curve, memory, lightgbm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    heading("Training", "Run", "Dice", "Minutes", "Peak GB")
    for part in parser.parse_args().only:
        parts[part]()
