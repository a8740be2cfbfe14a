"""`--controls`, on results that are copies of one with other volumes."""

import csv
import json

import pytest

from brainseg_torch.batch.worker import Outcome
from brainseg_torch.cli.main import main

GM_ML = [700, 712, 690, 705, 695, 720, 685, 708, 699, 560, 700]


@pytest.fixture
def out(result, model, tmp_path, monkeypatch):
    def run(_, subjects):
        for each in subjects:
            (folder := tmp_path / "out" / each.name).mkdir(exist_ok=True)
            volumes = result.volumes_ml | {"gm": GM_ML[int(each.name[4:6])]}
            (folder / "summary.json").write_text(
                json.dumps(result.summary | {"volumes_ml": volumes})
            )
            (folder / "report.html").write_text("<!-- controls --><!-- end of controls -->")
            yield Outcome(each.name, "done", "")

    monkeypatch.setattr("brainseg_torch.cli.segment.run_locally", run)
    monkeypatch.setattr("brainseg_torch.batch.worker.load_model", lambda *_, **__: model)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "out"


def row_of(number):
    return f"sub-{number:02},{'HC' if number < 9 else '<b>AD'},{[*range(60, 69), 64, 90][number]}"


def segment(out, numbers, *words):
    lines = ["image,subject,group,age", *(f"{n}.nii,{row_of(n)}" for n in numbers)]
    (out.parent / "t.csv").write_text("\n".join(lines))
    return main(["segment", "--cohort", "t.csv", "-o", "out", *words])


def table(path):
    with path.open() as file:
        return {row["subject"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_everyone_is_scored_in_the_tables_and_on_their_page(out, capsys):
    assert segment(out, range(11), "--controls", "Group=hc") == 0
    z, centiles = table(out / "z_scores.tsv"), table(out / "centiles.tsv")
    assert float(z["sub-09"]["gm_ml"]) < -3
    assert float(centiles["sub-09"]["gm_ml"]) < 0.2
    assert all(abs(float(z[f"sub-0{n}"]["gm_ml"])) < 2.5 for n in range(9))
    assert z["sub-10"]["gm_ml"] == "n/a"
    for text in (z["sub-10"]["not_scored"], capsys.readouterr().err):
        assert "age is outside" in text
    assert f"{float(z['sub-09']['gm_ml']):+.2f}" in (out / "sub-09/report.html").read_text()
    assert "age is outside" in (out / "sub-10/report.html").read_text()


def test_a_later_run_is_scored_against_the_folders_controls(out):
    segment(out, range(9), "--controls", "group=HC")
    segment(out, [9])
    assert float(table(out / "z_scores.tsv")["sub-09"]["gm_ml"]) < -3
    segment(out, [9], "--controls", "group=<b>AD")
    assert "too few" in table(out / "z_scores.tsv")["sub-00"]["not_scored"]
    assert "<b>" not in (out / "sub-09/report.html").read_text()


@pytest.mark.parametrize(
    ("controls", "cause"), [("grup=HC", "column 'grup'"), ("group=healthy", "no row has")]
)
def test_controls_that_the_table_lacks_are_refused_before_any_work(out, controls, cause, capsys):
    assert segment(out, range(9), "--controls", controls) == 2
    assert cause in capsys.readouterr().err
    assert not list(out.glob("sub-*"))


def test_bids_takes_its_controls_from_the_participants(out):
    segment(out, range(10))
    (results := out.parent / "derivatives/sourcedata").mkdir(parents=True)
    out.rename(results / "brainseg")
    lines = ["participant_id,group,age", *map(row_of, range(10))]
    (out.parent / "participants.tsv").write_text("\n".join(lines).replace(",", "\t"))
    assert main(["bids", ".", "derivatives", "group", "--controls", "group=HC"]) == 0
    assert float(table(results.parent / "z_scores.tsv")["sub-09"]["gm_ml"]) < -3
