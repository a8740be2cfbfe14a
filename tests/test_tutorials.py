"""Run each tutorial's code as it is written, but on fewer and coarser heads and with few steps."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import summary_of, voxels
from nilearn import datasets
from run_page import ROOT, run_command, run_page

from brainseg_torch.measures.cortex import tissues

TUTORIALS = ROOT / "docs/tutorials"
AGES = range(20, 81, 12)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def test_one_scan_passes_and_its_cropped_copy_is_warned_about():
    summary = run_page(TUTORIALS / "one-scan.md", {"--mm 1.25": "--mm 3"})["summary"]
    assert not summary["warnings"] and "t1_mprage" in summary["notes"][0]
    assert 2 < summary["structures_ml"]["Left-Hippocampus"] < 6
    (warning,) = summary_of(Path("out-cropped/cropped"))["warnings"]
    assert "cuts off the brain (top)" in warning


def copy_with_atrophy(source, folder, age):
    """A copy of a result, with less GM and a thinner cortex in its front half."""
    rng, loss = np.random.default_rng(age), 1 - age / 200
    grey = nib.load(source / "mni/gm_modulated.nii.gz").slicer[::5, ::5, ::5]
    values = voxels(grey) * rng.normal(1, 0.05, grey.shape)
    values[:, grey.shape[1] // 2 :] *= loss
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("*_mni.*"))
    nib.save(nib.Nifti1Image(values, grey.affine), folder / "mni/gm_modulated.nii.gz")
    sheet = nib.load(source / "surf/lh.thickness.fsaverage5.shape.gii")
    sheet.darrays[0].data *= rng.normal(1, 0.02, 10242) * np.where(is_frontal(), loss, 1)
    nib.save(sheet, folder / "surf/lh.thickness.fsaverage5.shape.gii")
    summary = summary_of(folder)
    summary["tables"]["structures"]["icv_ml"] *= rng.normal(1, 0.05)
    (folder / "summary.json").write_text(json.dumps(summary))


def is_frontal(beyond_mm=0):
    mesh = datasets.load_fsaverage("fsaverage5")["pial"].parts["left"]
    return mesh.coordinates[:, 1] > beyond_mm


def test_the_cohorts_maps_find_atrophy_where_it_was_put(monkeypatch):
    """Surfaces are slow, so one head is segmented, and the cohort is altered copies of its result.

    The tutorial's command finds those finished, and writes their tables.
    """
    monkeypatch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))  # Mesh a 2 mm head as it is.
    run_command("python examples/simulate_data.py cohort --mm 2 --subjects 1")
    run_command("brainseg segment --cohort cohort.csv --measure mni,cortex --no-report -o one")
    for age in AGES:
        copy_with_atrophy(Path("one/sub-01"), Path(f"out/{age:03}"), age)
    rows = "".join(f"{age:03},scans/sub-01.nii.gz,{age},A\n" for age in AGES)
    Path("copies.csv").write_text(f"subject,image,age,site\n{rows}")
    Path("review.tsv").write_text("subject\treview\n020\tpass\n044\tfail\n")
    changes = {"python examples/simulate_data.py cohort --mm 1.5 --subjects 8\n": ""}
    found = run_page(TUTORIALS / "cohort.md", changes | {"cohort.csv": "copies.csv"})
    assert list(found["table"].age) == [20, 32, 56, 68, 80]
    assert found["table"].notna().all(axis=None)
    z, grey = voxels(found["gm_z"]), voxels(found["mean_gm"]) > 0.5
    assert z[:, 28:][grey[:, 28:]].mean() < -2.5 and abs(z[:, :18][grey[:, :18]].mean()) < 0.5
    z, cortex = found["thickness_z"].data.parts["left"].ravel(), found["is_cortex"]
    assert z[cortex & is_frontal(15)].mean() < -2.5
    assert abs(z[cortex & ~is_frontal(-40)].mean()) < 0.5


def test_a_model_trained_on_a_labs_labels_follows_its_protocol():
    smaller = {"--mm 2 --subjects 8": "--mm 4 --subjects 2", "lab-08": "lab-02"}
    shorter = {"network_steps=100": "network_steps=8", "weight_steps=100": "weight_steps=1"}
    dice = run_page(TUTORIALS / "own-labels.md", smaller | shorter)["dice"]
    assert dice.bundled["CSF"].item() < 0.3 and (dice.trained > 0.6).all()


def test_a_module_of_ones_own_learns_and_runs_from_its_file():
    changes = {"--mm 2 --subjects 4": "--mm 4 --subjects 2", "max_steps=60": "max_steps=5"}
    gain = run_page(TUTORIALS / "own-module.md", changes)["gain"].iloc[-1]
    assert gain.val_dice_gm > 0 and gain.val_dice_wm > 0
    spatial = summary_of(Path("out/lab-02"))["settings"]["method"]["spatial"]
    assert spatial["type"] == "learned_mrf.LearnedMRF"
