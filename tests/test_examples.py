"""Run the scripts in examples/."""

import csv
import runpy
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(name, monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_denoiser_learns_through_the_layer(monkeypatch):
    found = run("denoiser.py", monkeypatch, 2)
    assert found["losses"][1] < found["losses"][0] and found["gm_error"].requires_grad


def test_a_folder_of_two_shapes_becomes_a_table(scan_file, cohort, result, monkeypatch, tmp_path):
    for path in (scan_file, cohort.parent / "scan2.nii"):
        shutil.copy(path, tmp_path)
    run("folder_to_table.py", monkeypatch, tmp_path, tmp_path / "t.csv")
    header, first, second = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == ["scan", "csf_ml", "gm_ml", "wm_ml"] and second[0] == "scan2.nii"
    assert [*map(float, first[1:])] == pytest.approx([*result.volumes_ml.values()], rel=0.02)


def test_the_monai_prior_learns_through_em(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    found = run("monai_prior.py", monkeypatch, 6)
    assert found["after"]["val_dice"] > found["before"]["val_dice"]


def test_dmc_em_from_stages_beats_its_trees_in_40_lines(monkeypatch):
    alone, with_em = run("dmc_em_from_stages.py", monkeypatch)["accuracy"]
    assert with_em > alone + 0.02
    assert (ROOT / "examples/dmc_em_from_stages.py").read_text().count("\n") <= 40
