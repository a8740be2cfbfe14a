import csv
import io
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import brainseg_torch as bs
from brainseg_torch.cli.arguments import parse
from brainseg_torch.io.configs import read_config, read_configs
from brainseg_torch.io.subjects import Subject, folder_name, name_scans
from brainseg_torch.io.tables import read_cohort, read_table
from brainseg_torch.report.abridged import abridge_all
from brainseg_torch.report.cohort_tables import cohort_tables

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
NAMES = (
    ["subject", "participant_id", "Subject ID"],
    ["image", "T1w", "scan", "image_path", "t1_file"],
    ["image2", "T2", "flair_path"],
    ["mask", "brain_mask", "mask_path"],
    ["session", "task", "lab", "mass", "lesion_ml", "person", "PD", "label"],
)
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]


def save(path, rows, encoding, delimiter=",", **dialect):
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        return book.save(path)
    csv.writer(text := io.StringIO(), delimiter=delimiter, **dialect).writerows(rows)
    return path.write_bytes(text.getvalue().encode(encoding))


@seeded
@given(
    header=st.tuples(*map(st.sampled_from, NAMES)),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    order=st.permutations(range(5)),
    covariate=st.text("aé1 ,;\"'|-", min_size=1).map(lambda text: f"x{text}x"),
    title=st.sampled_from([[], [["Our scans, 2026"], []], [["T1", "", "", "", ""]]]),
    encoding=st.sampled_from([*UNICODE, "cp1252", "xlsx"]),
    delimiter=st.sampled_from(",;\t"),
    lineterminator=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    pad=st.sampled_from(["{}", " {} "]),
)
def test_a_table_reads_the_same_however_it_was_named_and_saved(
    header,
    case,
    order,
    covariate,
    title,
    encoding,
    delimiter,
    lineterminator,
    quoting,
    pad,
    tmp_path_factory,
):
    folder = tmp_path_factory.mktemp("table")
    (folder / "tête 1.nii").touch()
    rows = [
        [case(name) for name in header],
        ["007", "tête 1.nii", "b.nii", "m\\1.nii", covariate],
        [""] * 5,
        ["1e3", "c.nii", "", "n/a", "4"],
    ]
    rows = title + [[pad.format(row[index]) for index in order] for row in rows]
    save(folder / "t", rows, encoding, delimiter, lineterminator=lineterminator, quoting=quoting)
    subjects = read_cohort(folder / "t")
    assert subjects == [
        Subject("007", (folder / "tête 1.nii", folder / "b.nii"), folder / "m/1.nii"),
        Subject("1e3", (folder / "c.nii",)),
    ]
    assert [subject.columns[case(header[4])] for subject in subjects] == [covariate, "4"]


@seeded
@given(st.binary(max_size=60) | st.text('a.nii,;"\n~/\0é', max_size=40).map(str.encode))
def test_any_bytes_give_safe_subjects_or_an_error_that_names_the_table(tmp_path_factory, body):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(b"image,subject\n" + body)
    try:
        names = [subject.name for subject in read_cohort(path)]
    except bs.InputError as error:
        assert "any.csv" in str(error)
    else:
        assert names and len(set(names)) == len(names) and names == [*map(folder_name, names)]


@seeded
@given(st.text(max_size=8), st.text(max_size=8), st.floats(-9, 9))
def test_any_covariate_is_one_cell_and_no_formula(name, text, number):
    summaries = {"a": {"volumes_ml": {"gm": 1}, "warnings": []}}
    columns = {f"={name}": text, "gm_ml": str(number)}
    table = cohort_tables(abridge_all(summaries), {"a": columns})["volumes"]
    header, row = csv.reader(io.StringIO(table), delimiter="\t")
    assert header[-2].startswith("'=") and header[-1] == "table_gm_ml" and len(row) == len(header)
    assert not row[-2].lstrip().startswith(("=", "@")) and float(row[-1]) == number


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("tête", "cp1252"),
        ("голова", "cp1251"),
        ("頭部", "cp932"),
        ("张三", "gbk"),
        ("김철수", "cp949"),
    ],
)
def test_a_code_page_is_read_but_not_in_silence(name, page, tmp_path):
    save(tmp_path / "t.csv", [["subject", "image"], [name, f"{name}.nii"]], page)
    cohort = read_table(tmp_path / "t.csv")
    assert cohort.subjects == [Subject(name, (tmp_path / f"{name}.nii",))]
    assert f"'{name}'" in cohort.warnings[0]


def test_a_remark_may_have_quotes_and_several_lines(tmp_path):
    (tmp_path / "t.csv").write_text('image,note\na.nii,"moved,\nthen ""ok"""\nb.nii,a 5" scar\n')
    notes = [each.columns["note"] for each in read_cohort(tmp_path / "t.csv")]
    assert notes == ['moved,\nthen "ok"', 'a 5" scar']


def test_a_workbooks_numbers_read_as_they_are_shown(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("scans")
    for row in (["subject", "image", "age"], [7, "a.nii", 61.0], [8.0, "b.nii", 2.5]):
        sheet.append(row)
    sheet["A2"].number_format = "000"
    book.save(tmp_path / "t.xlsx")
    found = [(each.name, each.columns["age"]) for each in read_cohort(tmp_path / "t.xlsx")]
    assert found == [("007", "61"), ("8", "2.5")]


def test_unused_columns_are_named_and_a_participants_visits_get_folders(tmp_path):
    text = "participant_id,session,T1,dwi,person\ns1,a,a.nii,d.nii,p\ns1,b,b.nii,,p\ns2,a,c.nii,,q"
    (tmp_path / "t.csv").write_text(text)
    cohort = read_table(tmp_path / "t.csv")
    assert [subject.name for subject in cohort.subjects] == ["s1_a", "s1_b", "s2"]
    assert cohort.subjects[1].columns == {
        "participant_id": "s1",
        "session": "b",
        "dwi": "",
        "person": "p",
    }
    assert "'session', 'person'" in cohort.notes[0] and "'dwi'" in cohort.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"picture\na.nii", "no column named 'image'"),
        (b"image,masks\na.nii,m.nii", "to 'mask'"),
        (b"image,subject\na.nii,x\nb.nii,X", "'x' 2 times"),
        (b"image,subject\n,x", "line 2, names no image"),
        (b'image,note\na.nii,"moved\nb.nii,\nc.nii,\n', "line 2, has a quote"),
        (b'image,note\na.nii,x\nb.nii,"\nc.nii,"\n', "line 3, has a quote"),
        (b'note;image\n"moved;a.nii\nscar of 5";b.nii\n', "line 2, has a quote"),
        (b"image,age,Age\na.nii,70,71", "'Age' twice"),
        (b"image\n", "no scans"),
        (b"PK\x03\x04", "no readable workbook"),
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


def test_several_configs_apply_in_order_and_a_date_is_a_name(tmp_path):
    (tmp_path / "a.yaml").write_text("method: {iterations: 2, tolerance: 0.1}\n2024-13-01: x")
    (tmp_path / "b.yaml").write_text("method: {iterations: 3}")
    words = ["segment", "x.nii", "-o", "out", *(f"--config={tmp_path / n}.yaml" for n in "ab")]
    settings = read_configs(parse(words).config)
    assert settings == {"method": {"iterations": 3, "tolerance": 0.1}, "2024-13-01": "x"}


@pytest.mark.parametrize(("kind", "kept"), [("mean_field", {"beta": 2}), ("icm", {})])
def test_a_later_config_resets_a_part_only_if_it_changes_its_type(kind, kept, tmp_path):
    (tmp_path / "a.yaml").write_text("spatial: {beta: 2}")
    (tmp_path / "b.yaml").write_text(f"spatial: {{type: {kind}}}")
    found = read_configs(sorted(tmp_path.iterdir()), {"spatial": {"type": "mean_field"}})
    assert found == {"spatial": {"type": kind, **kept}}


@pytest.mark.parametrize("option", ["--cohort", "--model", "--mask", "--lesion"])
def test_a_second_file_for_one_option_is_refused(option, capsys):
    with pytest.raises(SystemExit):
        parse(["segment", "-o", "out", option, "a", option, "b"])
    assert f"{option} was given twice" in capsys.readouterr().err


GROWING = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    "text",
    ["method: &m {prior: *m}", "a: &a [*a]", "[1]: 2", "a: !!int x", "a: !!set {b}", GROWING],
    ids=range(6),
)
def test_yaml_that_is_no_plain_settings_is_refused_by_name(text, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(bs.InputError, match=r"c\.yaml"):
        read_config(tmp_path / "c.yaml")
