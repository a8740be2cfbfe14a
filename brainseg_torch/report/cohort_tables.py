"""The tables that cover a whole cohort, a row per subject."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain

import numpy as np

from brainseg_torch.qc.outliers import Rows, Table
from brainseg_torch.qc.standard_errors import STANDARD_ERRORS
from brainseg_torch.report.abridged import Summaries, unpacked
from brainseg_torch.report.tsv import MISSING, as_text, quoted, tsv_cells


def classes_of(summaries: Summaries) -> list[str]:
    return list(dict.fromkeys(name for each in summaries.values() for name in each["volumes_ml"]))


def _all_columns(rows: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(rows)))


def _table_names(summaries: Summaries) -> list[str]:
    return _all_columns(each["cells"] for each in summaries.values())


def _groups(summaries: Summaries, table: str) -> list[tuple[list[str], list[str]]]:
    """A table's subjects, after the columns that they have. In an index they share one list."""
    groups: dict[int, tuple[list[str], list[str]]] = {}
    for subject, each in summaries.items():
        if (columns := each["common"]["columns"].get(table)) is not None:
            groups.setdefault(id(columns), (columns, []))[1].append(subject)
    return list(groups.values())


def _measured(summaries: Summaries, table: str) -> tuple[list[str], dict[str, str]]:
    """A measure's table: its columns, and by subject the `tsv_cells` under them."""
    groups = _groups(summaries, table)
    columns = _all_columns(own for own, _ in groups)
    cells = {s: each["cells"][table] for s, each in summaries.items() if table in each["cells"]}
    for own, subjects in groups:
        for subject in subjects if own != columns else ():
            found = dict(zip(own, cells[subject].split("\t")[1:], strict=True))
            cells[subject] = "".join([f"\t{found.get(column, MISSING)}" for column in columns])
    return columns, cells


def _numbers(summaries: Summaries, table: str) -> Table:
    groups = _groups(summaries, table)
    places = {name: n for n, name in enumerate(_all_columns(own for own, _ in groups))}
    everyone = [subject for _, subjects in groups for subject in subjects]
    values, start = np.full((len(places), len(everyone)), np.nan), 0
    for own, subjects in groups:
        rows = unpacked(summaries[subject]["numbers"][table] for subject in subjects)
        stop = start + len(subjects)
        values[[places[name] for name in own], start:stop] = rows.reshape(len(subjects), len(own)).T
        start = stop
    return Table(everyone, dict(zip(places, values, strict=True)))


def measure_tables(summaries: Summaries) -> dict[str, Table]:
    """The numbers that the measures gave, by the name of their table."""
    names = (name for name in _table_names(summaries) if name != STANDARD_ERRORS)
    return {name: _numbers(summaries, name) for name in names}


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
