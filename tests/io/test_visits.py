import datetime
import itertools
import re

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
    (table := folder / "t.csv").write_text("\n".join([f"image,person,{header}", *lines]), "utf-8")
    return visits_of_table(read_table(table).subjects, table).subjects


@pytest.mark.parametrize(
    ("header", "later", "first", "years"),
    [
        ("date", "2022-01-10", "2020-01-10T10:00:00Z", 2),
        ("Scan Date", "01/13/2022", "01/13/2021", 1),
        ("date_of_MRI", "1.7.2021", "1.1.2021", 0.5),
        ("EXAMDATE", "10-Jan-22", "10-Jan-20", 2),
        ("StudyDate", "20220110", "20210110", 1),
        ("date", "3 déc. 2021", "11 févr. 2021", 0.81),
        ("Datum", "3. Dezember 2021", "11. März 2021", 0.73),
        ("Дата", "3 дек. 2021 г.", "11 февраля 2021", 0.81),  # noqa: RUF001
        ("date", "2021年12月3日", "2021年2月11日", 0.81),
        ("date", '"Dec 3, 2021"', '"February 11, 2021"', 0.81),
        ("date", "March 2021", "2020-03", 1),
        ("date", "01/10/2022", "01/10/2020", 2),
        ("date", "1902-01-01", "1900-01-01", 2),
        ("date", "12.13.2021", "02.11.2021", 0.84),
        ("visit,age", "2-1-10,73", "1-1-10,70", 3),
        ("date", "2021.5", "2020.1", 1.4),
        ("year,month,day", "2021,2,1", "2020,11,1", 0.25),
        ("visit,age", "2.0,73", "1.0,70", 3),
        ("exam,age", "23456,73", "24890,70", 3),
        ("session,date", "41234,2022-01-10", "41302,2020-01-10", 2),
        ("date,age", "2022-01-10,-999", "2020-01-10,70", 2),
        ("scan_time,age", "09:30,71", "10:45,70", 1),
        ("date,visit", "2020-01-10 09:00,post", "2020-01-10 15:00,pre", None),
        ("date", "2020-01-10 15:00", "2020-01-10 09:00", None),
        ("time", "2.0", "1.5", None),
        ("followup", "2.0", "1.5", None),
        ("time", "6 months", "baseline", None),
        ("session", "2y0m", "1y6m", None),
        ("visit", "0", "-1", None),
        ("age", "2y0m", "1 year 6 months", 0.5),
        ("Alter", '"71,5"', "70.25", 1.25),
        ("age", "72.456", "70.123", 2.333),
        ("days_from_baseline", '"1,096"', "365", 2),
        ("days_from_baseline", "1.096E+03", "365", 2),
        ("days_from_baseline", "1 096", "-14", 3.04),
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
    ("header", "good", "bad"),
    [
        ("date", "05/05/2020", "04/06/2020"),
        ("date", "2020-01-01", "2021-13-45"),
        ("date", "2020-01-01", "1900-01-01"),
        ("date", "2004-01-01", "1970-01-01"),
        ("date", "2020-01-01", "9999-12-31"),
        ("date", "2020-01-01", "44571"),
        ("date", "2020-01-01", "tbd"),
        ("date", "2021.10", "2021.05"),
        ("age", "70", "-999"),
        ("age", "70", "999"),
        ("age", "70", "0"),
        ("age", "88", ">89"),
        ("age_months", "20", "-9"),
        ("days_from_baseline", "0", "-999"),
        ("time", "2", "1.125"),
    ],
)
def test_a_doubtful_time_is_refused_by_its_column_and_cell(tmp_path, header, good, bad):
    with pytest.raises(SettingsError, match=f"'{header}' in t.csv has .*'{bad}'"):
        from_table(tmp_path, header, bad, good)


def test_one_date_tells_whether_the_others_have_the_day_or_the_month_first(tmp_path):
    visits = from_table(tmp_path, "date", "03/04/2020", "04/03/2020", "12/31/2020")
    assert [round(365.25 * visit.timing.years) for visit in visits] == [0, 30, 302]


def test_a_missing_date_gives_a_warning_and_no_rate(tmp_path):
    timing = from_table(tmp_path, "date", "2020-01-01", "n/a", "2021-01-01")[1].timing
    assert timing.years is None and "no time for b" in " ".join(timing.warnings)


def test_a_time_of_day_alone_leaves_the_order_of_the_rows(tmp_path):
    visits = from_table(tmp_path, "scan_time", "10:45", "09:30")
    assert [(visit.name, visit.timing.years) for visit in visits] == [("a", None), ("b", None)]


@pytest.mark.parametrize("nobody", ["n/a", "NA", "?", "Unknown"])
def test_rows_of_nobody_are_not_one_person(tmp_path, nobody):
    (table := tmp_path / "t.csv").write_text(f"image,person\na.nii,{nobody}\nb.nii,{nobody}")
    with pytest.raises(SettingsError, match=f"'person' .* '{re.escape(nobody)}' for a"):
        visits_of_table(read_table(table).subjects, table)


def test_a_persons_name_groups_the_rows_and_goes_no_further(tmp_path):
    (table := tmp_path / "t.csv").write_text("image,person\na.nii,Ann Lee\nb.nii,ANN LEE")
    cohort = visits_of_table(read_table(table).subjects, table)
    assert [(each.person, each.covariates) for each in cohort.subjects] == [("a", {})] * 2


def sessions_of(root, table, files=()):
    for label in ("pre", "post"):
        (anat := root / f"sub-1/ses-{label}/anat").mkdir(parents=True)
        (anat / f"sub-1_ses-{label}_T1w.nii").touch()
    texts = {"dataset_description.json": "{}", "sub-1/sub-1_sessions.tsv": table, **dict(files)}
    for name, text in texts.items():
        (root / name).write_text(text.replace(",", "\t") if name.endswith("tsv") else text)
    return visits_of_dataset(find_scans(root).subjects).subjects


@pytest.mark.parametrize("name", ["sessions.json", "sub-1/sub-1_sessions.json"])
def test_a_sidecar_gives_the_unit_of_an_age(tmp_path, name):
    sidecar = {name: '{"age": {"Units": "months"}}'}
    visits = sessions_of(tmp_path, "session_id,age\nses-pre,96\nses-post,120", sidecar)
    assert visits[1].timing.years == pytest.approx(2)


def test_an_anonymised_day_gives_neither_an_order_nor_an_interval(tmp_path):
    table = "session_id,acq_time\nses-pre,1925-01-01T15:00:00\nses-post,1925-01-01T09:00:00"
    visits = sessions_of(tmp_path, table)
    assert [(each.session, each.timing.years) for each in visits] == [("pre", None), ("post", None)]


def test_a_participant_with_an_impossible_age_fails_by_name(tmp_path):
    visits = sessions_of(tmp_path, "session_id,age\nses-pre,70\nses-post,-999")
    assert len(visits) == 2 and all("'age' in sessions.tsv has '-999'" in v.fault for v in visits)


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
        *("4_ses-y_acq-b", "4_ses-x_acq-a", "5_ses-off", "5_ses-on"),
    ]
    assert len(cohort.subjects) == 12 and visits["1_ses-a"].years == pytest.approx(2, abs=0.01)
    warned = {name: " ".join(timing.warnings) for name, timing in visits.items() if timing.warnings}
    assert len(warned) == 2 and "differ in acq" in warned["4_ses-x_acq-a"]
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
