import random
from pathlib import Path

import pytest

import brainseg_torch as bs
from brainseg_torch.io.configs import read_config
from brainseg_torch.io.tables import Subject, folder_name, name_scans, read_cohort


@pytest.mark.parametrize("seed", range(40))
def test_a_table_reads_the_same_however_it_was_saved(seed, tmp_path):
    pick = random.Random(seed).choice
    case, quote = pick([str.lower, str.upper, str.title]), pick(["{}", '"{}"', " {} "])
    header = [case(name) for name in ("subject", "image", "image2", "age")]
    rows = [header, ["007", "tête 1.nii", "b.nii", "3"], [""] * 4, ["1e3", "c.nii", "", "4"]]
    delimiter = pick(",;\t")
    lines = [delimiter.join(quote.format(cell) for cell in row) for row in rows]
    text = pick(["\n", "\r\n", "\r"]).join([*pick([[], ["Our scans, 2026", ""]]), *lines, ""])
    (tmp_path / "t.csv").write_bytes(
        text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))
    )
    assert read_cohort(tmp_path / "t.csv") == [
        Subject("007", (tmp_path / "tête 1.nii", tmp_path / "b.nii")),
        Subject("1e3", (tmp_path / "c.nii",)),
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"scan\na.nii", "no column named 'image'"),
        (b"image,masks\na.nii,m.nii", "to 'mask'"),
        (b"image,subject\na.nii,x\nb.nii,X", "'x' 2 times"),
        (b"image,subject\n,x", "line 2, names no image"),
        (b"image\nt\xeate.nii", "line 2, is not Unicode"),
        (b"image\n", "no scans"),
    ],
)
def test_a_doubtful_table_is_refused(content, cause, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(bs.InputError, match=cause):
        read_cohort(tmp_path / "t.csv")


@pytest.mark.parametrize("name", ["../up", "/etc", "..", "a\\b", ".hidden", "a\nb", "volumes.tsv"])
def test_a_subjects_folder_stays_inside_out(name, tmp_path):
    folder = (tmp_path / folder_name(name)).resolve()
    assert folder.parent == tmp_path and folder.name[0] != "." and folder.name != "volumes.tsv"


def test_equal_file_names_get_distinct_folders():
    paths = ["a/T1.nii.gz", "b/T1.nii", "b/T1.nii", "c/sub.01.mgz"]
    assert name_scans([Path(path) for path in paths]) == ["a_T1", "b_T1", "b_T1_2", "sub.01"]


def test_a_config_saved_on_windows_reads_and_a_repeated_key_is_refused(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_bytes("method:\r\n  tolerance: 1e-4\r\n".encode("utf-16"))
    assert bs.load_model(config=path).method.tolerance == 1e-4
    path.write_text("a: 1\na: 2")
    with pytest.raises(bs.InputError, match="'a' is set twice"):
        read_config(path)
