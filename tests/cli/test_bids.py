import shutil

import numpy as np
from bids import BIDSLayout
from helpers import summary_of, voxels

from brainseg_torch.cli.main import main
from brainseg_torch.io.datasets import find_scans


def test_derivatives_read_back_with_bids_numbers(scan_file, result, tmp_path, capsys):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for name in (
        "01_ses-a_run-1_T1w",
        "01_ses-a_run-2_T1w",
        "01_ses-b_T1w",
        "01_ses-b_FLAIR",
        "02_ses-a_T1w",
    ):
        anat = raw / f"sub-{name[:2]}" / name[3:8] / "anat"
        anat.mkdir(parents=True, exist_ok=True)
        shutil.copy(scan_file, anat / f"sub-{name}.nii.gz")
    (raw / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    app, both = ["bids", str(raw), str(out)], ["--contrasts", "T1w", "FLAIR"]
    assert main([*app, "participant", "--participant-label", "sub-01", *both]) == 0
    assert main([*app, "group"]) == 0
    assert "sub-02 is not finished: It has not been run" in capsys.readouterr().err

    layout = BIDSLayout(raw, derivatives=out)
    assert len(layout.get(scope="derivatives", suffix="dseg", extension=".nii.gz")) == 3
    where = {"scope": "derivatives", "session": "a", "run": 2, "extension": ".nii.gz"}
    dseg = voxels(layout.get(suffix="dseg", **where)[0].path)
    assert (dseg == np.array([0, 3, 1, 2])[result.labels]).all()
    maps = [layout.get(suffix="probseg", label=n, **where)[0].path for n in ("GM", "WM", "CSF")]
    maps = np.stack([voxels(path) for path in maps])[:, dseg > 0]
    own = np.take_along_axis(maps, dseg[dseg > 0][None].astype(int) - 1, 0)[0]
    assert (maps.max(0) - own).max() <= 0.002, "each label has its voxel's largest probability"
    assert layout.get(desc="preproc", **where)[0].get_metadata()["SkullStripped"] is False
    assert (out / "dseg.tsv").read_text() == "index\tname\n1\tGM\n2\tWM\n3\tCSF\n"
    assert summary_of(out / "sourcedata/brainseg/sub-01_ses-b_T1w")["quality"][
        "channel_coverage"
    ] == [1]
    assert len((out / "volumes.tsv").read_text().splitlines()) == 4
    assert "sourcedata/brainseg/sub-01_ses-b_T1w/report.html" in (out / "index.html").read_text()

    assert main([*app, "participant", "--participant-label", "03"]) == 2
    assert main(["bids", str(raw), str(raw), "participant"]) == 2
    assert "holds another dataset" in capsys.readouterr().err


def test_scans_pair_within_a_scanner_and_take_their_lesion_mask(tmp_path):
    files = {
        "1_acq-7T_T1w": None, "1_acq-3T_T1w": None, "1_acq-3T_T2w": None,
        "2_acq-mprage_T1w": 3, "2_acq-space_T2w": 2.89, "2_FLAIR": 1.5, "2_label-lesion_roi": None,
        "3_run-1_T1w": None, "3_run-2_T1w": None, "3_run-2_label-lesion_roi": None,
    }  # fmt: skip
    for name, tesla in files.items():
        (anat := tmp_path / f"sub-{name[0]}/anat").mkdir(parents=True, exist_ok=True)
        (anat / f"sub-{name}.nii.gz").touch()
        if tesla:
            (anat / f"sub-{name}.json").write_text(f'{{"MagneticFieldStrength": {tesla}}}')
    (func := tmp_path / "sub-1/func").mkdir()
    (func / "sub-1_task-rest_bold.nii.gz").touch()
    (func / "sub-1_task-rest_bold.json").write_text("{broken")
    (tmp_path / "dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.10.0"}')
    cohort = find_scans(tmp_path, [], ["T1w", "T2w", "FLAIR"])
    assert [[path.name[4:-7] for path in subject.inputs()] for subject in cohort.subjects] == [
        ["1_acq-3T_T1w", "1_acq-3T_T2w"],
        ["1_acq-7T_T1w"],
        ["2_acq-mprage_T1w", "2_acq-space_T2w", "2_label-lesion_roi"],
        ["3_run-1_T1w"],
        ["3_run-2_T1w", "3_run-2_label-lesion_roi"],
    ]
    assert "sub-3_run-1_T1w: the lesion mask" in cohort.warnings[0]
