import errno
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from brainseg_torch.io.folders import sweep, under_stored_names, write_folder
from brainseg_torch.io.subjects import Subject, folder_name
from brainseg_torch.io.summaries import read_summary


def stored(version):
    return {"volumes_ml": {"gm": version}, "warnings": [], "files": ["labels.nii.gz"]}


def files(version):
    summary = json.dumps(stored(version)).encode()
    return {"labels.nii.gz": lambda: summary, "summary.json": lambda: summary}


def test_a_full_disk_keeps_the_old_result_and_leaves_nothing_else(tmp_path):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    write_folder(tmp_path / "a", files(1), overwrite=False)
    for name in "ab":
        with pytest.raises(OSError, match="No space"):
            write_folder(tmp_path / name, files(2) | {"mask.nii.gz": full}, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
    assert read_summary(tmp_path / "a") == stored(1)


def test_overwriting_needs_permission_and_keeps_a_users_files(tmp_path):
    write_folder(tmp_path / "a", files(1), overwrite=False)
    with pytest.raises(FileExistsError):
        write_folder(tmp_path / "a", files(2), overwrite=False)
    (tmp_path / "a/notes.txt").write_text("mine")
    write_folder(tmp_path / "a", files(3), overwrite=True)
    assert read_summary(tmp_path / "a") == stored(3)
    assert (tmp_path / "a/notes.txt").read_text() == "mine"


def test_overwriting_an_earlier_releases_result_deletes_its_files_and_no_others(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/format1/result", tmp_path / "a")
    own = {"pve_gm_smoothed.nii.gz", "prob_mine.nii.gz", "bias2.nii.gz", "corrected7.nii.gz"}
    for name in own:
        (folder / name).touch()
    write_folder(folder, files(2), overwrite=True)
    assert {path.name for path in folder.iterdir()} == {*own, *files(2)}


@pytest.mark.parametrize("name", ["labels.nii.gz", "summary.json"])
def test_a_users_file_with_the_name_of_ours_is_not_replaced(name, tmp_path):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(FileExistsError, match=f"{name} would be replaced"):
        write_folder(tmp_path, files(1), overwrite=True)
    assert len(list(tmp_path.iterdir())) == 1 and (tmp_path / name).read_text() == '{"mine": 1}'


def test_an_empty_folder_takes_a_result_where_nothing_is_renamed_onto_one(tmp_path, monkeypatch):
    def as_on_windows(source, target):
        if target.is_dir():
            raise PermissionError(errno.EACCES, "Access is denied")
        source.rename(target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    write_folder(tmp_path, files(1), overwrite=False)
    assert read_summary(tmp_path) == stored(1)


def test_a_result_that_a_killed_overwrite_set_aside_comes_back(tmp_path):
    write_folder(tmp_path / ".partial-1/old/a", files(1), overwrite=False)
    (tmp_path / ".partial-1/lock").touch()
    sweep(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_sweeping_spares_a_write_in_progress(tmp_path):
    sweeping = {"mask.nii.gz": lambda: sweep(tmp_path) or b""}
    write_folder(tmp_path / "a", files(1) | sweeping, overwrite=False)
    assert read_summary(tmp_path / "a") == stored(1)


def test_of_racing_writers_exactly_one_wins_whole(tmp_path):
    with ThreadPoolExecutor(6) as pool:
        runs = [
            pool.submit(write_folder, tmp_path / "a", files(n), overwrite=False) for n in range(6)
        ]
    assert (
        sorted(isinstance(run.exception(), FileExistsError) for run in runs) == [False] + [True] * 5
    )
    assert (tmp_path / "a/labels.nii.gz").read_bytes() == (tmp_path / "a/summary.json").read_bytes()


@pytest.mark.parametrize(
    ("given", "safe"),
    {
        "CON": "CON_", "nul.v2": "nul_.v2", "Com1 .x": "Com1_ .x", "10:30": "10_30", "Jr.": "Jr_",
        'a<b>"|?*': "a_b_____", "x" * 199 + " y": "x" * 199 + "_", "CONTROL": "CONTROL",
    }.items(),
)  # fmt: skip
def test_names_are_safe_on_windows_too(given, safe):
    assert folder_name(given) == folder_name(safe) == safe


def test_a_result_stored_under_an_unsafe_name_is_found_again(tmp_path):
    write_folder(tmp_path / "CON", files(1), overwrite=False)
    subjects = [Subject(folder_name(name), ()) for name in ("CON", "AUX")]
    assert [each.name for each in under_stored_names(subjects, tmp_path)] == ["CON", "AUX_"]
