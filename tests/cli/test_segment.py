import csv
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import summary_of, voxels

from brainseg_torch.cli.main import main
from brainseg_torch.models.segmenter import Segmenter

IMAGES = ["labels", "mask", "corrected", "bias"]
IMAGES += [f"{kind}_{tissue}" for kind in ("prob", "pve") for tissue in ("csf", "gm", "wm")]


def segment(*words):
    return main(["segment", *map(str, words)])


def test_a_real_head_gets_every_output_a_sound_mask_and_plausible_volumes(data, tmp_path):
    scan = data / "scans/adult_T1w.nii.gz"
    assert segment(scan, "-o", tmp_path) == 0
    folder = tmp_path / "adult_T1w"
    for name in IMAGES:
        image = nib.load(folder / f"{name}.nii.gz")
        assert image.shape == nib.load(scan).shape and (image.affine == nib.load(scan).affine).all()
    labels, reference = (
        voxels(folder / "labels.nii.gz"),
        voxels(data / "scans/reference_masks" / scan.name) > 0,
    )
    assert 2 * (reference & (labels > 0)).sum() / (reference.sum() + (labels > 0).sum()) > 0.93
    assert reference[labels > 1].mean() > 0.98
    summary = summary_of(folder)
    csf, gm, wm = summary["volumes_ml"].values()
    assert 120 < csf < 450 and 600 < gm < 900 and 420 < wm < 650
    assert not summary["warnings"] and (folder / "report.html").exists()
    assert (folder / "labels.txt").read_text().splitlines()[2] == "2 gm 213 94 0 0"


def test_bad_scans_get_one_line_each_and_the_others_finish(scan_file, tmp_path, capsys):
    (tmp_path / "text.nii").write_text("no image")
    out = tmp_path / "out"
    assert (
        segment(tmp_path / "gone.nii", scan_file, "-o", out, tmp_path / "text.nii", "--quiet") == 1
    )
    first, second = capsys.readouterr().err.splitlines()
    assert "gone.nii does not exist" in first and "text.nii" in second
    assert [path.name for path in out.iterdir() if path.is_dir()] == ["head"]
    assert "gone.nii" in (out / "index.html").read_text()


def test_a_rerun_skips_and_says_what_changed(head, tmp_path, capsys):
    nib.save(head[0], scan := tmp_path / "a.nii")
    words = scan, "-o", tmp_path, "--no-report"
    assert segment(*words) == 0
    written = (tmp_path / "a/labels.nii.gz").stat().st_mtime_ns
    (tmp_path / "volumes.tsv").unlink()
    assert segment(*words) == 0 and "skipped" in capsys.readouterr().err
    assert (tmp_path / "volumes.tsv").read_text().splitlines()[1].startswith("a\t")
    assert segment(*words, "--set", "method.iterations=3") == 1
    assert "settings changed" in capsys.readouterr().err
    nib.save(nib.Nifti1Image(2 * voxels(head[0]), head[0].affine), scan)
    assert segment(*words) == 1 and "input changed" in capsys.readouterr().err
    assert (tmp_path / "a/labels.nii.gz").stat().st_mtime_ns == written
    assert segment(*words, "--overwrite") == 0 and segment(*words) == 0
    assert not (tmp_path / "a/report.html").exists()


def test_an_input_is_never_replaced(scan_file, head, tmp_path, capsys):
    (tmp_path / "head").mkdir()
    nib.save(head[1], mask := tmp_path / "head/mask.nii.gz")
    assert segment(scan_file, "--mask", mask, "-o", tmp_path, "--overwrite") == 1
    assert "would be replaced" in capsys.readouterr().err
    assert np.array_equal(voxels(mask), voxels(head[1]))


def test_a_subjects_name_is_no_path_and_no_formula(scan_file, tmp_path):
    shutil.copy(scan_file, tmp_path)
    (tmp_path / "t.csv").write_text("subject,image\n=1+1/../../x,head.nii.gz\n")
    assert segment("--cohort", tmp_path / "t.csv", "-o", tmp_path / "out", "--no-report") == 0
    assert (tmp_path / "out/volumes.tsv").read_text().splitlines()[1].startswith("'=1+1_.._.._x\t")


def test_the_table_carries_covariates_and_marks_other_settings(scan_file, tmp_path, capsys):
    table, words = tmp_path / "t.csv", ("-o", tmp_path / "out", "--no-report")
    for mass in (70, -71.5):  # The second run skips the subject, and still updates its row.
        table.write_text(f"participant_id,image,mass\nsub-07,{scan_file},{mass}\n")
        assert segment("--cohort", table, *words) == 0
        said = capsys.readouterr().err
        assert said.count("'mass'") == 1 and "mixes" not in said
    assert segment(scan_file, *words, "--set", "method.iterations=2") == 0
    assert "differ in settings_hash." in capsys.readouterr().err
    with (tmp_path / "out/volumes.tsv").open() as file:
        other, first = csv.DictReader(file, delimiter="\t")
    assert (first["subject"], first["mass"], other["mass"]) == ("sub-07", "-71.5", "n/a")
    assert first["settings_hash"] != other["settings_hash"]


@pytest.mark.parametrize(
    ("words", "cause"), [("--device cuda:99", "not available"), ("--set methd=1", "'method'")]
)
def test_wrong_usage_is_status_2_and_writes_nothing(words, cause, scan_file, tmp_path, capsys):
    assert segment(scan_file, "-o", tmp_path / "out", *words.split()) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_running_out_of_memory_is_a_clear_error(scan_file, tmp_path, monkeypatch, capsys):
    def exhausted(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(Segmenter, "preprocess", exhausted)
    assert segment(scan_file, "-o", tmp_path) == 1
    assert "head.nii.gz does not fit into the memory" in capsys.readouterr().err


def imported_by(*words):
    command = [sys.executable, "-X", "importtime", "-m", "brainseg_torch", *map(str, words)]
    run = subprocess.run(command, capture_output=True, text=True)
    return run.returncode, {line.split("|")[-1].strip() for line in run.stderr.splitlines()}


@pytest.mark.parametrize(
    ("words", "status"), [("--help", 0), ("--version", 0), ("segment -o x", 2)]
)
def test_help_and_usage_errors_do_not_import_torch(words, status):
    found, modules = imported_by(*words.split())
    assert found == status and "argparse" in modules and "torch" not in modules


def test_segmenting_imports_no_training_library(scan_file, tmp_path):
    status, modules = imported_by("segment", scan_file, "-o", tmp_path)
    assert status == 0 and "torch" in modules
    assert not modules & {"torchio", "monai", "pytorch_lightning", "SimpleITK"}
    assert "brainseg_torch.io.dicom" not in modules  # nibabel imports pydicom itself.
    assert not modules & {"bids", "chardet", "clevercsv", "dateparser"}


def test_the_demo_prints_good_scores(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    scores = capsys.readouterr().out.splitlines()[1].split()[1:]
    assert min(map(float, scores)) > 0.8


def test_train_without_arguments_prints_its_usage(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["train"])
    assert stop.value.code == 2 and "train needs --cohort" in capsys.readouterr().err
