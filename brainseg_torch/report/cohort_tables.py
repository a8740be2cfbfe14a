"""The tables that cover a whole cohort, a row per subject."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain

import numpy as np

from brainseg_torch.qc.outliers import Rows, Table
from brainseg_torch.report.abridged import Summaries
from brainseg_torch.report.tsv import MISSING, as_text, quoted, tsv_cells


def classes_of(summaries: Summaries) -> list[str]:
    return list(dict.fromkeys(name for each in summaries.values() for name in each["volumes_ml"]))


def _all_columns(rows: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(rows)))


def _table_names(summaries: Summaries) -> list[str]:
    return _all_columns(each["cells"] for each in summaries.values())


def _measured(summaries: Summaries, table: str) -> tuple[list[str], dict[str, str]]:
    """A measure's table: its columns, and by subject the `tsv_cells` under them."""
    rows = {s: each for s, each in summaries.items() if table in each["cells"]}
    # Results from an index share their lists, so there are few to look through.
    lists = {id(own): own for each in rows.values() for own in [each["common"]["columns"][table]]}
    columns, cells = _all_columns(lists.values()), {}
    for subject, each in rows.items():
        own, text = each["common"]["columns"][table], each["cells"][table]
        if own != columns:
            found = dict(zip(own, text.split("\t")[1:], strict=True))
            text = "".join([f"\t{found.get(column, MISSING)}" for column in columns])
        cells[subject] = text
    return columns, cells


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _numbers(lines: Sequence[str], count: int) -> np.ndarray:
    """(count, lines), with NaN for what is missing or no number."""
    filled = [line.replace(MISSING, "nan") for line in lines]
    options = {"delimiter": "\t", "usecols": range(1, count + 1), "ndmin": 2, "comments": None}
    try:
        return np.loadtxt(filled, **options).T.copy()  # type: ignore[call-overload]
    except ValueError:
        return np.array([list(map(_number, line.split("\t")[1:])) for line in filled]).T


def measure_tables(summaries: Summaries) -> dict[str, Table]:
    """The numbers that the measures gave, by the name of their table."""
    tables = {}
    for name in _table_names(summaries):
        columns, cells = _measured(summaries, name)
        numbers = _numbers(list(cells.values()), len(columns)) if columns else []
        tables[name] = Table(list(cells), dict(zip(columns, numbers, strict=True)))
    return tables


def volume_table(summaries: Summaries) -> Table:
    return Table.of({subject: each["volumes_ml"] for subject, each in summaries.items()})


def _thickness_warnings(summaries: Summaries) -> list[str]:
    commons = (each["common"] for each in summaries.values())
    meshed = [each["has_surfaces"] for each in commons if each["has_thickness"]]
    warning = (
        f"{meshed.count(False)} results have a thickness that an earlier release measured without "
        "surfaces. It does not compare with the others in thickness.tsv. Redo them with "
        "--overwrite."
    )
    return [warning] * (len(set(meshed)) > 1)


def mixture_warnings(summaries: Summaries) -> list[str]:
    marks = [each["common"]["provenance"] for each in summaries.values()]
    differing = [name for name in (marks or [{}])[0] if len({m[name] for m in marks}) > 1]
    if not differing:
        return _thickness_warnings(summaries)
    sizes = Counter(tuple(mark.values()) for mark in marks).most_common()
    return [
        f"The cohort mixes results of different models or settings (groups of "
        f"{', '.join(str(size) for _, size in sizes)}), whose volumes may not compare. In "
        f"volumes.tsv they differ in {', '.join(differing)}. Segment them all with one command and "
        "--overwrite.",
        *_thickness_warnings(summaries),
    ]


def _volumes(summaries: Summaries) -> tuple[list[str], dict[str, str]]:
    classes, marks = classes_of(summaries), cache(tsv_cells)
    how = _all_columns(each["common"]["provenance"] for each in summaries.values())
    cells = {
        subject: tsv_cells([*map(each["volumes_ml"].get, classes), len(each["warnings"])])
        + marks(tuple(each["common"]["provenance"].values()))
        for subject, each in summaries.items()
    }
    return [*(f"{name}_ml" for name in classes), *["warnings"] * bool(cells), *how], cells


def _header(ours: Sequence[str], theirs: Sequence[str]) -> str:
    """A covariate that has the name of one of our columns gets the prefix `table_`."""
    header = ["subject", *ours]
    for name in theirs:
        while name in header:
            name = f"table_{name}"
        header.append(name)
    return tsv_cells(header)[1:]


def cohort_tables(summaries: Summaries, covariates: Rows) -> dict[str, str]:
    """Each table as TSV, by its name. The study's own columns come last.

    The measures' tables have the column `edited` only if some result is.
    """
    tables = {name: _measured(summaries, name) for name in _table_names(summaries)}
    tables["volumes"] = _volumes(summaries)
    has_edits = any(each.get("edited") for each in summaries.values())
    names = {subject: quoted(as_text(subject)) for subject in summaries}

    @cache
    def endings(is_marked: bool, theirs: tuple[str, ...]) -> Mapping[str, str]:
        return {
            subject: tsv_cells(
                [",".join(each.get("edited", ())) or "none"] * is_marked
                + [*map(covariates.get(subject, {}).get, theirs)]
            )
            for subject, each in summaries.items()
        }

    files = {}
    for name, (columns, cells) in tables.items():
        is_marked = bool(cells) and (has_edits or name == "volumes")
        theirs = tuple(_all_columns(covariates.get(subject, ()) for subject in cells))
        ends = endings(is_marked, theirs)
        lines = [f"{names[subject]}{text}{ends[subject]}\n" for subject, text in cells.items()]
        files[name] = "".join([_header([*columns, *["edited"] * is_marked], theirs), "\n", *lines])
    return files
