"""What runs do to an output folder. One stored segmentation stands in for every scan's."""

import copy
import csv
import errno
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from helpers import summary_of

from brainseg_torch.batch import index
from brainseg_torch.batch.overview import write_overview
from brainseg_torch.batch.turns import in_turn
from brainseg_torch.cli.main import main
from brainseg_torch.io.ledger import RECORD
from brainseg_torch.io.summaries import read_summary


@pytest.fixture(autouse=True)
def segmented(result, model, monkeypatch, tmp_path):
    """The scans that were segmented. A scan's brightest voxel becomes its GM volume."""

    def segment(inputs, *_):
        twin = copy.copy(result)
        twin.summary = copy.deepcopy(result.summary)
        twin.summary["volumes_ml"]["gm"] = float(inputs.images[0].volume.data.max())
        names.append(inputs.images[0].name)
        return twin

    names = []
    monkeypatch.setattr("brainseg_torch.batch.worker.unchecked_result", segment)
    monkeypatch.setattr("brainseg_torch.batch.worker.load_model", lambda *_, **__: model)
    monkeypatch.setattr("brainseg_torch.io.inputs.screen", lambda _: [])
    monkeypatch.setattr("brainseg_torch.results.writing._report_files", lambda *_: {})
    monkeypatch.chdir(tmp_path)
    for name, brightest in (("a", 100), ("b", 200), ("c", 300), ("d", 400)):
        values = np.linspace(0, brightest, 1000, dtype="f4").reshape(10, 10, 10)
        nib.save(nib.Nifti1Image(values, np.diag([20, 20, 20, 1])), f"{name}.nii")
    return names


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def run(table, *words):
    with open("t.csv", "w") as file:  # noqa: PTH123
        file.write(table.replace(" ", "\n"))
    return main(["segment", "--cohort", "t.csv", "-o", "out", "--no-images", *words])


def rows(out, *columns):
    with (out / "volumes.tsv").open() as file:
        table = list(csv.DictReader(file, delimiter="\t"))
    return [" ".join(row[name] for name in ("subject", *columns)) for row in table]


def as_an_earlier_release_left_it(out, covariates):
    for name in (RECORD, ".rows.json", "standard_errors.tsv"):
        (out / name).unlink()
    (out / ".covariates.json").write_text(json.dumps(covariates))
    for path in out.glob("*/summary.json"):
        later = "files", "session_hash", "standard_errors"
        kept = {k: v for k, v in summary_of(path.parent).items() if k not in later}
        path.write_text(json.dumps(kept))


HEADER, FIRST, SECOND = "subject,session,image,age", "S1,1,a.nii,70", "S1,2,b.nii,72"


@pytest.mark.parametrize("is_earlier", [False, True])
@pytest.mark.parametrize("later", [f"{FIRST} {SECOND}", f"{SECOND} {FIRST}", SECOND])
def test_a_follow_up_gets_a_row_of_its_own_beside_the_baseline(later, is_earlier, out, segmented):
    assert run(f"{HEADER} {FIRST}") == 0
    if is_earlier:
        as_an_earlier_release_left_it(out, {"S1": {"session": "1", "age": "70"}})
    for table in (later, FIRST, SECOND, f"{FIRST} {SECOND}"):
        assert run(f"{HEADER} {table}") == 0
        assert rows(out, "gm_ml", "age") == ["S1 100.0 70", "S1_2 200.0 72"]
    assert segmented == ["a.nii", "b.nii"]


def test_a_scan_keeps_its_result_when_another_of_its_name_joins_it(out, tmp_path, segmented):
    for name in "ab":
        (tmp_path / name).mkdir()
        shutil.copy(f"{name}.nii", f"{name}/T1.nii")
    assert run("image a/T1.nii") == run("image a/T1.nii b/T1.nii") == 0
    assert rows(out, "gm_ml") == ["T1 100.0", "b_T1 200.0"] and len(segmented) == 2


@pytest.mark.parametrize(("scan", "words"), [("b.nii", []), ("gone.nii", ["--overwrite"])])
def test_a_row_is_not_put_beside_the_volumes_of_another_scan(scan, words, out):
    run("subject,image,age S1,a.nii,70")
    assert run(f"subject,image,age S1,{scan},72", *words) == 1
    assert rows(out, "gm_ml", "age") == ["S1 100.0 70"]


DAMAGE = {
    "cut": lambda summary: json.dumps(summary)[:200],
    "empty": lambda _: "",
    "bare": lambda summary: json.dumps({"volumes_ml": summary["volumes_ml"]}),
    "text": lambda summary: json.dumps(summary | {"volumes_ml": {"gm": "x"}}),
    "null": lambda summary: json.dumps(summary | {"quality": None}),
    "metric": lambda summary: json.dumps(summary | {"quality": {"atlas_fit": "x"}}),
    "change": lambda summary: json.dumps(summary | {"change": {}}),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_summary_is_named_and_can_be_overwritten(kind, out, capsys):
    run("image a.nii b.nii")
    (out / "a/summary.json").write_text(DAMAGE[kind](summary_of(out / "a")))
    for table, status in (("image b.nii", 0), ("image a.nii", 1)):
        assert run(table) == status and "a/summary.json is damaged" in capsys.readouterr().err
        assert "a/summary.json is damaged" in (out / "index.html").read_text()
    assert run("image a.nii", "--overwrite") == 0 and rows(out) == ["a", "b"]
    assert "damaged" not in capsys.readouterr().err + (out / "index.html").read_text()


@pytest.mark.parametrize("header", ["h.nhdr", "h.mhd"])
def test_new_voxels_behind_a_detached_header_are_a_changed_input(header, tmp_path, capsys):
    def write(scan):
        SimpleITK.WriteImage(SimpleITK.ReadImage(scan), header, useCompression=True)
        return (tmp_path / header).read_text()

    before = write("a.nii")
    assert run(f"image {header}") == run(f"image {header}") == 0
    after = write("b.nii")
    assert header == "h.mhd" or before == after
    assert run(f"image {header}") == 1 and "its input changed" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["index.html", "volumes.tsv", "failures.json"])
@pytest.mark.parametrize("has_run", [False, True])
def test_a_users_file_in_place_of_ours_stops_the_run(name, has_run, out, segmented, capsys):
    run("image b.nii gone.nii") if has_run else out.mkdir()
    (out / name).write_text("subject\tgm_ml\n")
    assert run("image a.nii", "--overwrite") == 2 and "a.nii" not in segmented
    assert f"{name} would be replaced" in capsys.readouterr().err
    assert (out / name).read_text() == "subject\tgm_ml\n"


def test_a_users_files_that_are_not_in_the_way_are_left_alone(out):
    out.mkdir()
    own = [out / name for name in ("index.html", "CITATION.md", "lesions.tsv", "change.json")]
    for path in own:
        path.write_text("subject\tmine\na\t1\n")
    assert run("image a.nii", "--no-report") == run("image a.nii", "--no-report") == 0
    assert {path.read_text() for path in own} == {"subject\tmine\na\t1\n"}


def test_a_table_goes_with_its_results_also_from_an_earlier_release(out):
    run("image,age a.nii,70")
    summary = summary_of(out / "a") | {"tables": {"lesions": {"count": 1}}}
    (out / "a/summary.json").write_text(json.dumps(summary))
    write_overview(out)
    as_an_earlier_release_left_it(out, {})
    assert (out / "lesions.tsv").exists() and run("image a.nii", "--overwrite") == 0
    assert not (out / "lesions.tsv").exists()


def test_a_full_disk_stops_the_run(monkeypatch, segmented, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("brainseg_torch.io.folders.write_durably", full)
    assert run("image a.nii b.nii c.nii d.nii") == 1 and len(segmented) <= 2  # One was under way.
    assert capsys.readouterr().err.count("cannot be written (No space left on device)") == 1
    segmented.clear()
    monkeypatch.setattr("brainseg_torch.io.atomic.write_durably", full)
    assert run("image a.nii") == 1 and not segmented
    assert "out cannot be written" in capsys.readouterr().err


def test_identifiers_reach_no_file_unless_asked_for_and_leave_an_earlier_folder(out):
    def written():
        return " ".join(path.read_text() for path in out.rglob("*") if path.is_file())

    table = "image,Nom,né,IPP,âge a.nii,Dupont,1950-03-04,8123456,70 b.nii,Martin,,8123457,71"
    assert run(table) == 0 and rows(out, "âge") == ["a 70", "b 71"]
    assert not any(text in written() for text in ("Dupont", "1950-03-04", "8123456"))
    assert run(table, "--covariates", "nom") == 0 and rows(out, "Nom") == ["a Dupont", "b Martin"]
    as_an_earlier_release_left_it(out, {"a": {"Nom": "Dupont", "âge": "70"}})
    assert run("image c.nii") == 0 and "Dupont" not in written() and rows(out, "âge")[0] == "a 70"


def test_bids_names_its_failures_until_they_are_mended_and_spares_a_users_mask(
    out, tmp_path, capsys
):
    for label in "123":
        (tmp_path / f"raw/sub-{label}/anat").mkdir(parents=True)
    (tmp_path / "raw/dataset_description.json").write_text("{}")
    for label in "13":
        shutil.copy("a.nii", f"raw/sub-{label}/anat/sub-{label}_T1w.nii")
    (out / "sub-3/anat").mkdir(parents=True)
    (mask := out / "sub-3/anat/sub-3_desc-brain_mask.nii.gz").write_text("mine")
    assert main(["bids", "raw", "out", "participant"]) == 1 and capsys.readouterr()
    assert main(["bids", "raw", "out", "group"]) == 0 and mask.read_text() == "mine"
    for said in (capsys.readouterr().err, (out / "index.html").read_text()):
        assert "sub-2 has no T1w" in said and "brain_mask.nii.gz would be replaced" in said
    mask.unlink()
    shutil.copy("b.nii", "raw/sub-2/anat/sub-2_T1w.nii")
    assert main(["bids", "raw", "out", "participant"]) == 0 and mask.exists()
    assert "3 segmented, 0 failed" in (out / "index.html").read_text()


def test_a_run_reads_only_the_summaries_that_have_changed(out, monkeypatch):
    run("image a.nii b.nii c.nii")
    read = []
    monkeypatch.setattr(index, "read_summary", lambda path: read.append(path) or read_summary(path))
    shutil.rmtree(out / "c")
    changed = summary_of(out / "b") | {"tables": {"lesions": {"count": 3, "kind": "=1"}}}
    (out / "b/summary.json").write_text(json.dumps(changed))
    assert run("image d.nii") == 0 and [path.name for path in read] == ["b", "d"]
    assert rows(out, "gm_ml") == ["a 100.0", "b 200.0", "d 400.0"]
    assert (out / "lesions.tsv").read_text() == "subject\tcount\tkind\nb\t3\t'=1\n"
    assert run("image c.nii") == run("image c.nii") == 0 and [p.name for p in read[2:]] == ["c"]
    written = {path: path.read_bytes() for path in out.glob("[!.]*.*")}
    (out / index.INDEX).write_bytes((out / index.INDEX).read_bytes()[:-40])
    write_overview(out)
    assert len(read) == 7 and written == {path: path.read_bytes() for path in written}


def test_rows_with_other_columns_line_up(out):
    run("image a.nii b.nii")
    for name, row in (("a", {"x": 1, "y": None}), ("b", {"z": 2.5, "x": 4})):
        summary = summary_of(out / name) | {"tables": {"own": row}}
        (out / name / "summary.json").write_text(json.dumps(summary))
    write_overview(out)
    assert (out / "own.tsv").read_text() == "subject\tx\ty\tz\na\t1\tn/a\tn/a\nb\t4\tn/a\t2.5\n"


def test_runs_that_end_together_share_a_rebuilding_that_began_after_them(tmp_path):
    ended, rebuilt = [], []

    def rebuild():
        rebuilt.append(seen := list(ended))
        deadline = time.monotonic() + 30
        while len(rebuilt) == 1 and len(list(tmp_path.glob("*.ticket"))) < 6:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return seen

    def end(number):
        ended.append(number)
        return number in in_turn(tmp_path, "tables", rebuild)

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(end, range(6)))
    assert len(rebuilt) <= 2 and not list(tmp_path.glob(".turn-*"))
