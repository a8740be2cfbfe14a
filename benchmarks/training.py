"""The training recipes on IBSR: trained on train.csv and scored on test.csv. It resumes."""

import argparse
import copy
import shutil
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from cases import BRAINSEG, DATA, RESULTS, dice, heading, remembered, row, text, timed, voxels
from real import PAIRS
from scipy import signal

import brainseg_torch as bs
from brainseg_torch.core.scan import most_probable
from brainseg_torch.io.images import read_image
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.tables import read_cohort
from brainseg_torch.lightning.cohorts.training import score
from brainseg_torch.lightning.gradients.class_weights import degraded
from brainseg_torch.nn.priors.resolve import resolve_prior

IBSR = DATA / "ibsr18"
ARTEFACTS = {
    "As they are": (0, 0),
    "5% noise, 20% bias": (0.05, 0.2),
    "9% noise, 40% bias": (0.09, 0.4),
}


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

    overlap, seconds, gigabytes = remembered(name, compute)
    row(name, text(overlap), f"{seconds / 60:.1f}", f"{gigabytes:.1f}")


def recipes() -> None:
    for recipe in ("dmc_em", "best", "boosting_em", "forest", "unet_prior"):
        trained(f"train_{recipe}")


def _model_file(recipe: str) -> Path:
    """What `recipes` trained."""
    return RESULTS / "models" / f"{recipe} 7 rows" / "model.safetensors"


def fine_tuning() -> None:
    trained("train_fine_tune", 2)
    trained("train_fine_tune")


def _in_larger_voxels(path: Path) -> nib.Nifti1Image:
    """With voxels of twice the size, by cutting k-space. A stripped scan stays stripped."""
    scan = read_image(path).volume
    values, brain = scan.data[0].numpy(), torch.nn.functional.max_pool3d(scan.data, 2)[0] > 0
    for axis, size in enumerate(brain.shape):
        values = signal.resample(values, size, axis=axis)
    return nib.Nifti1Image(np.abs(values) * brain.numpy(), scan.affine.numpy() * [2, 2, 2, 1])


def other_scans() -> None:
    """The model that was fine-tuned on two T1 scans, on scans of other kinds."""
    model = bs.load_model(RESULTS / "models/train_fine_tune 2 rows/model.safetensors")
    heading("The fine-tuned model on other scans", "Scan", "GM / WM")
    for subject in read_cohort(IBSR / "test.csv"):
        scans = subject.images[0], _in_larger_voxels(subject.images[0])
        own, larger = (bs.segment(scan, model=model).volumes_ml for scan in scans)
        changes = (f"{larger[name] / own[name] - 1:+.1%}" for name in ("gm", "wm"))
        row(f"{subject.name} in voxels twice the size: volumes", " / ".join(changes))
    for name, (*scans, lesions) in PAIRS.items():
        healthy = voxels(DATA / f"{lesions}.nii.gz") == 0 if lesions else 1
        t1, other = (bs.segment(DATA / f"{s}.nii.gz", model=model).labels.numpy() for s in scans)
        row(f"{name}: Dice with the T1's result", text(dice(t1 * healthy, other * healthy)[1:]))


def _ablated(model: torch.nn.Module, image: torch.Tensor, subject: Subject) -> dict[str, list]:
    """Dice as each term joins the prior. No weight is learned again."""
    scan, truth = (read_image(path).volume for path in (subject.images[0], subject.label))
    prepared, em, scores = model.prepare([scan.with_data(image)]), model.method, {}

    def note(name: str, posterior: torch.Tensor, mask: torch.Tensor) -> None:
        labels = torch.zeros_like(truth.data[0])
        labels[prepared.box] = ((most_probable(posterior) + 1) * mask).to(labels)
        scores[name] = dice(labels, truth.data[0].numpy())

    flat = copy.deepcopy(model)
    flat.initial_fit.bias = None
    for name, each in (("Prior, with no field at all", flat), ("Prior", model)):
        normalised = each.normalise(prepared.scan)
        logits = em.prior(normalised)
        prior, mask = resolve_prior(normalised, logits, unlabelled=True)
        note(name, normalised.on_grid(prior), mask)
    steps = {"+ likelihood": (None, None), "+ MRF": (em.spatial, None)}
    for name, terms in (steps | {"+ bias (the model)": (em.spatial, em.bias)}).items():
        partial = copy.deepcopy(em)
        partial.spatial, partial.bias = terms
        # Without a field of its own, EM keeps the initial fit's, as the prior does.
        given = normalised if partial.bias else normalised.corrected()
        estimate = partial.fit_with_prior(given, logits, unlabelled=True)
        note(name, estimate.posterior, estimate.mask)
    return scores


@torch.no_grad()
def ablation() -> None:
    for recipe in ("train_dmc_em", "train_best"):

        def compute(recipe: str = recipe) -> list:
            model, columns = bs.load_model(_model_file(recipe)), []
            for noise, bias in ARTEFACTS.values():
                found = []
                for seed, subject in enumerate(read_cohort(IBSR / "test.csv")):
                    image = read_image(subject.images[0]).volume.data
                    image = degraded(image, image[0] > 0, noise, bias, seed) if noise else image
                    found.append(_ablated(model, image, subject))
                columns.append({n: np.mean([f[n] for f in found], 0).tolist() for n in found[0]})
            return columns

        columns = remembered(f"ablation of {recipe}", compute)
        heading(f"Ablation of {recipe}", "Terms", *ARTEFACTS)
        for name in columns[0]:
            row(name, *(text(column[name]) for column in columns))


def speed() -> None:
    """The median seconds of the whole command on the test scans, with the models taking turns."""
    models = {r: [f"--model={_model_file(r)}"] for r in ("train_dmc_em", "train_best")}
    models, seconds = {"bundled": []} | models, {}
    for subject in read_cohort(IBSR / "test.csv"):
        command = [*BRAINSEG, "segment", subject.images[0], "--quiet"]
        for name, option in models.items():
            out = RESULTS / "out" / name
            shutil.rmtree(out, ignore_errors=True)
            seconds.setdefault(name, []).append(timed([*command, "-o", out, *option])[0])
    heading("Segmenting", "Model", "Seconds")
    for name, each in seconds.items():
        row(name, f"{np.median(each):.1f}")


def layer() -> None:
    """`Tissues` forwards and backwards on a whole head of 256 voxels a side, at 1 mm."""
    program = (
        "import sys, nibabel, torch; from brainseg_torch.nn import Tissues;"
        "scan = nibabel.load(sys.argv[1]);"
        "image = torch.from_numpy(scan.get_fdata(dtype='float32'))[None, None].requires_grad_();"
        "Tissues()(image, scan.affine).fractions[:, 1].sum().backward()"
    )
    seconds, gigabytes = timed([sys.executable, "-c", program, DATA / "scans/neck_T1w.nii.gz"])
    print(f"\nTissues with its gradient: {seconds:.0f} s, {gigabytes:.1f} GB")


def curve() -> None:
    for rows in (1, 3, 7):
        trained("train_dmc_em", rows)


def memory() -> None:
    for rows in (3, 30):
        trained("train_forest", rows)


def lightgbm() -> None:
    """One stage on the same binned features, scored on voxels of the held-out scans."""
    import lightgbm as lgb

    from brainseg_torch.lightning.cohorts.examples import binned, feature_tables
    from brainseg_torch.lightning.cohorts.training import prepared_fitting
    from brainseg_torch.lightning.loop import Loop
    from brainseg_torch.lightning.recipe import read_recipe, untrained_model
    from brainseg_torch.lightning.trees.histograms import to_bins
    from brainseg_torch.lightning.trees.training import TreeTraining, table_reader

    recipe, folder = read_recipe("train_best"), Path(RESULTS, "lightgbm")
    shutil.rmtree(folder, ignore_errors=True)
    model, loop = untrained_model(recipe, 1, trust=False), Loop(folder, progress=False)
    cohorts = (read_cohort(IBSR / f"{name}.csv") for name in ("train", "test"))
    fitting = prepared_fitting(model, recipe, *cohorts, loop)
    paths, held_out = fitting.paths, fitting.validation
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
    parts = {
        part.__name__: part
        for part in (
            fine_tuning,
            other_scans,
            recipes,
            curve,
            memory,
            ablation,
            speed,
            layer,
            lightgbm,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    heading("Training", "Run", "Dice", "Minutes", "Peak GB")
    for part in parser.parse_args().only:
        parts[part]()
