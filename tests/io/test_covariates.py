import pytest

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.covariates import without_identifiers
from brainseg_torch.io.tables import read_table


def is_kept(title, cells, people=None):
    rows = {f"scan{n}": {title: cell} for n, cell in enumerate(cells.split("|"))}
    for row, person in zip(rows.values(), people or (), strict=False):
        row["person"] = person
    kept, left_out = without_identifiers(rows)
    assert (kept == rows) == (not left_out)
    return any(row.get(title) for row in kept.values()) and kept


@pytest.mark.parametrize("title", ["x", "Spalte 3", "列"])
@pytest.mark.parametrize(
    "cells",
    [
        "Anna Müller|Jan Novák", "Müller|Novák|Lee", "MÜLLER^ANNA|LEE^JO", "müller|lee",
        "张三|李四",
        "Иванов|Петрова", "Lee|Lee", "Dr. Weber|Dr. Weber|Dr. Weber|Dr. Weber", "A.M.|J.N.",
        "1950-03-04|1950-03-04|1950-03-04|1950-03-04", "4.3.50|1.2.61", "4 mars 1950|1 mai 1961",
        "04Mar50|01Feb61", "19500304|19610201", "1950|1961", "18326|22313", "44571.4|44570.1",
        "00123456|00123457", "4711|4712", "12345678.0|12345679.0", "MRN-48213|MRN-48214",
        "123-45-6789|987-65-4321", "943 476 5919|943 476 5870", "a@b.org|c@d.org",
        "moved during the scan|moved during the scan|moved during the scan|fine",
    ],
)  # fmt: skip
def test_an_identifier_stays_out_under_any_title(title, cells):
    assert not is_kept(title, cells)


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("Fallnummer", "17|18"),
        ("MRN", "101|102"),
        ("Nachname", "Lee|Lee|Lee|Lee"),
        ("Notes", "ok|ok"),
    ],
)
def test_a_title_shows_up_an_identifier_that_looks_harmless(title, cells):
    assert not is_kept(title, cells)


@pytest.mark.parametrize(
    "cells", ["Lee|Kim", "8123456|8123457", "mueller1|novak2", "4.3.50|1.2.61"]
)
def test_a_person_who_is_not_called_by_a_code_stays_out(cells):
    assert not is_kept("person", cells)


def test_a_name_is_no_group_for_being_in_all_of_a_persons_rows():
    assert not is_kept("x", "Lee|Lee|Lee|Lee|Kim|Kim|Kim|Kim|Kim", "aaaabbbbb")


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("Возраст", "70|71,5"), ("x", "28|n/a|30"), ("x", "28|9999"), ("age", "88|>89"),
        ("x", "-0.5|1.2e-3"), ("PatientAge", "070Y|072Y"), ("age_days", "25567|26000"),
        ("ICV", "1450321|1398777"), ("x", "3456.7|3301.2"), ("number_of_lesions", "3|12"),
        ("x", "F|M"), ("x", "control|patient"), ("x", "AD|MCI|CN"), ("x", "男|女"),
        ("Gruppe", "Kontrolle|Demenz"), ("site_name", "Leiden|New York"), ("visit", "bl|m06"),
        ("diagnosis", "Mild cognitive impairment|Healthy"), ("x", "Kontroll|Syk|Kontroll|Syk"),
        ("x", "terve|sairas|terve|sairas|muu|muu"), ("person", "P01|002_S_0295"),
        ("APOE", "3/4|3/3"),
    ],
)  # fmt: skip
def test_ages_scores_and_groups_are_copied_whole(title, cells):
    assert "|".join(row[title] for row in is_kept(title, cells).values()) == cells


def test_a_remark_among_scores_stays_out_alone():
    kept = is_kept("mmse", "28|Mrs Lee refused|30")
    assert [row["mmse"] for row in kept.values()] == ["28", "", "30"]


def test_what_is_left_out_is_said_and_can_be_asked_for(tmp_path):
    (table := tmp_path / "t.csv").write_text("image,Full Name,dob,age\na.nii,Jo Lee,1950-01-02,70")
    assert "identify someone: 'Full Name', 'dob'." in read_table(table).notes[1]
    (subject,) = read_table(table, ["full_name,age"]).subjects
    assert subject.covariates == {"Full Name": "Jo Lee", "age": "70"}
    with pytest.raises(SettingsError, match=r"t\.csv: Unknown column 'dobb'"):
        read_table(table, ["dobb"])
