import datetime
import itertools

import numpy as np
import pytest
from pydicom import Dataset, uid

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.datasets import find_scans
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.tables import read_table
from brainseg_torch.io.visits.labels import sort_labels
from brainseg_torch.io.visits.order import order_images
from brainseg_torch.io.visits.study import visits_as_given, visits_of_dataset, visits_of_table


@pytest.mark.parametrize(
    "labels",
    [
        "pre post", "baseline 12months", "2 10", "V1 V2 V10", "preop postop followup",
        "screening bl m06 m12", "6mo 18m 2y", "day3 week2 month1 year1", "first second third",
        "test retest", "before during after", "II IV IX", "A B C", "1a 1b 2a", "pre post 6months",
        "baseline fu1 fu2 final", "baselineYear1Arm1 2YearFollowUpYArm1", "M00 M03 M24",
        "PreTreatment PostTreatment", "6m 1p5y 2y", "pre mid post", "pre6mo pre1mo post1mo",
        "baseline 6monthfollowup followup12months", "2nd 10th", "one two three", "30d 2m",
    ],
)  # fmt: skip
def test_labels_sort_as_a_reader_would(labels):
    for given in itertools.permutations(labels.split()):
        order, is_sure = sort_labels(given)
        assert [given[n] for n in order] == labels.split() and is_sure


@pytest.mark.parametrize(
    "labels", ["drug placebo", "pre1 post1 pre2 post2", "followup 6mo", "3 6mo", "prisma1 trio2"]
)
def test_labels_that_tell_no_order_are_a_guess(labels):
    assert not sort_labels(labels.split())[1]


def from_table(folder, header, *rows):
    lines = [f"{name}.nii,p,{row}" for name, row in zip("abcd", rows, strict=False)]
    (table := folder / "t.csv").write_text("\n".join([f"image,person,{header}", *lines]))
    return visits_of_table(read_table(table).subjects, table).subjects


@pytest.mark.parametrize(
    ("header", "later", "first", "years"),
    [
        ("date", "2022-01-10", "2020-01-10T10:00:00Z", 2),
        ("Scan Date", "01/13/2022", "01/13/2021", 1),
        ("date_of_MRI", "1.7.2021", "1.1.2021", 0.5),
        ("EXAMDATE", "10-Jan-22", "10-Jan-20", 2),
        ("StudyDate", "20220110", "20210110", 1),
        ("date", "44571", "43840", 2),
        ("Age (years)", "71.5", "70", 1.5),
        ("age_months", "130", "124", 0.5),
        ("PatientAge", "072Y", "070Y", 2),
        ("days_from_baseline", "365", "0", 1),
        ("birth_date,age,date", "1950-01-01,71,2021-07-01", "1950-01-01,70,2020-01-01", 1.5),
        ("age,visit", "70,post", "70,pre", None),
        ("session,date", "pre,2021-01-01", "post,2020-01-01", 1),
        ("session", "1Feb2020", "20Jan2020", 0.03),
        ("time,echo_time", "10,1", "2,5", None),
    ],
)
def test_a_tables_visits_follow_time(tmp_path, header, later, first, years):
    visits = from_table(tmp_path, header, later, first)
    assert [visit.name for visit in visits] == ["b", "a"] and not visits[1].timing.warnings
    assert visits[1].timing.years == (years and pytest.approx(years, abs=0.01))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (("03/04/2020", "04/03/2020"), "the day or the month first"),
        (("2020-01-01", "2021-13-45"), "'2021-13-45' is not a date"),
        (("2020-01-01", "n/a", "2021-01-01"), "no time for b"),
    ],
)
def test_doubtful_dates_give_a_warning_and_no_rate(tmp_path, cells, words):
    timing = from_table(tmp_path, "date", *cells)[1].timing
    assert timing.years is None and words in " ".join(timing.warnings)


def test_columns_that_disagree_on_the_order_are_warned_about(tmp_path):
    visits = from_table(tmp_path, "age,date", "70,2021-01-01", "72,2020-01-01")
    assert visits[1].name == "a" and "'age' in t.csv gives another" in visits[1].timing.warnings[0]


def test_a_tables_rows_of_one_session_are_one_visit(tmp_path):
    visits = from_table(tmp_path, "session", "2", "2", "1")
    assert [(visit.name, visit.person) for visit in visits] == [("c", "p"), ("a", "p"), ("b", None)]


def test_a_datasets_sessions_follow_time_and_compare_like_with_like(tmp_path):
    for name in (
        "1_ses-a", "1_ses-b", "2_ses-1_run-1", "2_ses-1_run-2", "3_ses-pre", "3_ses-pre_rec-norm",
        "3_ses-post_rec-norm_run-2", "3_ses-post_rec-norm_run-10", "4_ses-x_acq-a_echo-1",
        "4_ses-x_acq-a_echo-2", "4_ses-y_acq-b_echo-1", "4_ses-y_acq-b_echo-2", "5_ses-on",
        "5_ses-off",
    ):  # fmt: skip
        anat = tmp_path / f"sub-{name[0]}" / name.split("_")[1] / "anat"
        anat.mkdir(parents=True, exist_ok=True)
        (anat / f"sub-{name}_T1w.nii.gz").touch()
    for name, text in {
        "dataset_description.json": '{"Name": "a", "BIDSVersion": "1.10.0"}',
        "sub-1/sub-1_sessions.tsv": "session_id\tacq_time\nses-a\t2022-01-01T09:00\nses-b\tn/a\n",
        "sub-1/ses-b/sub-1_ses-b_scans.tsv": "filename\tacq_time\nanat/x.nii\t2020-01-01T09:00\n",
        "sub-4/sub-4_sessions.tsv": "session_id\tage\nses-x\t61\nses-y\t60\n",
    }.items():
        (tmp_path / name).write_text(text)
    cohort = visits_of_dataset(find_scans(tmp_path, [], ["T1w"]).subjects)
    visits = {each.name[4:-4]: each.timing for each in cohort.subjects if each.person}
    assert list(visits) == [
        *("1_ses-b", "1_ses-a", "3_ses-pre_rec-norm", "3_ses-post_rec-norm_run-2"),
        *("4_ses-y_acq-b_echo-1", "4_ses-x_acq-a_echo-1", "5_ses-off", "5_ses-on"),
    ]
    assert len(cohort.subjects) == 14 and visits["1_ses-a"].years == pytest.approx(2, abs=0.01)
    warned = {name: " ".join(timing.warnings) for name, timing in visits.items() if timing.warnings}
    assert len(warned) == 2 and "differ in acq" in warned["4_ses-x_acq-a_echo-1"]
    assert "is a guess" in warned["5_ses-on"]
    assert "sub-1_ses-b_T1w, then sub-1_ses-a_T1w (+2.00 years)" in cohort.notes[0]


def test_dicom_dates_overrule_the_order_given(tmp_path):
    for name, date in (("a", "20230601"), ("b", "20200601")):
        (tmp_path / name).mkdir()
        for number in range(10):
            plane = Dataset()
            plane.update({
                "SOPClassUID": uid.MRImageStorage, "Modality": "MR", "StudyDate": date,
                "PixelSpacing": [4, 4], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "ImagePositionPatient": [0, 0, 10 * number],
            })  # fmt: skip
            plane.set_pixel_data(np.ones((32, 32), "u2"), "MONOCHROME2", 12)
            plane.save_as(tmp_path / name / f"{number}.dcm", enforce_file_format=True)
    cohort = visits_as_given([Subject(name, (tmp_path / name,)) for name in "ab"])
    assert [visit.name for visit in cohort.subjects] == ["b", "a"]
    assert cohort.subjects[1].timing.years == pytest.approx(3, abs=0.01)
    assert "202" not in cohort.notes[0]  # A date can identify a patient.


@pytest.mark.parametrize(
    ("names", "is_warned"),
    [("p1_post_T1w p1_pre_T1w", 1), ("ses-10 ses-2", 1), ("pre post", 0), ("1038 1018", 0)],
)
def test_names_that_contradict_the_order_given_are_warned_about(names, is_warned):
    timed = order_images([f"{name}.nii" for name in names.split()], None)
    assert [number for number, _ in timed] == [0, 1] and len(timed[1][1].warnings) == is_warned


def test_times_are_dates_or_years():
    for times in ([72, 70], [datetime.date(2022, 1, 1), "2020-01-01"]):
        number, timing = order_images([None, None], times)[1]
        assert number == 0 and timing.years == pytest.approx(2, abs=0.01)
    for times in ([1], [1, "soon"], [1, float("nan")]):
        with pytest.raises(SettingsError, match="times"):
            order_images([None, None], times)
