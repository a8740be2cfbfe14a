"""The cohort's table and page, rebuilt from the finished folders."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from brainseg_torch.batch.controls import record_controls, stored_controls
from brainseg_torch.batch.earlier import EARLIER_ROWS, EARLIER_TABLES, earlier_rows, is_earlier
from brainseg_torch.batch.index import read_results
from brainseg_torch.batch.turns import in_turn
from brainseg_torch.batch.worker import Outcome, damaged
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.controls import Controls, Person, Rows
from brainseg_torch.io.ledger import ForeignFileError, Ledger
from brainseg_torch.io.subjects import Subject, folder_name
from brainseg_torch.io.summaries import is_damaged
from brainseg_torch.qc.norms import score
from brainseg_torch.report.cohort_page import Figures, cohort_page
from brainseg_torch.report.cohort_tables import (
    cohort_tables,
    mixture_warnings,
)
from brainseg_torch.report.controls import all_figures, page_sections, score_tables, score_warnings
from brainseg_torch.report.methods import METHODS_FILE, methods_markdown
from brainseg_torch.report.slots import fill_slot, show_flags
from brainseg_torch.results.longitudinal import CHANGE_FILE, changes_json, listed_changes

PAGE, FAILURES, ROWS = "index.html", "failures.json", ".rows.json"
FLAGGED = ".flagged.json"  # The scans whose own pages may show flags.


class Overview(NamedTuple):
    """How many results the tables cover, who is not among them and why, and any warnings."""

    size: int
    failures: dict[str, str]
    warnings: list[str]


def _record(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def stored_rows(results: Path) -> dict[str, dict[str, str]]:
    """The cells of each subject's row that the tables show. They are kept across runs."""
    return earlier_rows(results) | _record(results / ROWS)


def _ledger(folder: Path, results: Path) -> Ledger:
    return Ledger(folder, partial(is_earlier, results=results))


def claim(results: Path, *, page: bool, into: Path | None = None) -> None:
    """Before any work: see that the cohort's files can be written, and are nobody else's."""
    into = into or results
    try:
        results.mkdir(parents=True, exist_ok=True)
        with FileLock(results / ".lock"):
            ledger = _ledger(into, results)
            ledger.check(["volumes.tsv", *[PAGE] * page, *[FAILURES] * (into == results)])
            tables = (path.name for path in into.glob("*.tsv"))
            ledger.adopt([*tables, PAGE, FAILURES, CHANGE_FILE, METHODS_FILE])
    except ForeignFileError as error:
        raise SettingsError(error) from None
    except OSError as error:
        raise OSError(f"{into} cannot be written: {error.strerror}.") from None


def choose_controls(results: Path, asked: Controls | None, rows: Rows) -> None:
    """Before any work too: record a table's rows, if this run or an earlier one names controls."""
    with FileLock(results / ".lock"):
        record_controls(results, asked, rows)


def _failures(results: Path) -> dict[str, str]:
    return _record(results / FAILURES) if _ledger(results, results).owns(FAILURES) else {}


def _record_failures(
    results: Path, states: Mapping[str, Outcome], subjects: Sequence[Subject]
) -> None:
    """Failures are kept across runs, until their subject succeeds under any of its names."""
    ledger = _ledger(results, results)
    ended = {*states, *(n for each in subjects if each.name in states for n in each.other_names)}
    failures = {name: cause for name, cause in _failures(results).items() if name not in ended}
    failures |= {name: each.message for name, each in states.items() if each.state == "failed"}
    if failures:
        ledger.write(FAILURES, json.dumps(failures, indent=2).encode())
    else:
        ledger.remove(FAILURES)


def _record_rows(results: Path, states: Mapping[str, Outcome], subjects: Sequence[Subject]) -> None:
    """A row goes only beside a result of its own scan, and not one that is left from another."""
    rows = stored_rows(results)
    for each in subjects:
        outcome = states.get(each.name)
        is_own = outcome.state in ("done", "skipped") if outcome else each.name not in rows
        if is_own and each.covariates is not None:
            rows[each.name] = dict(each.covariates)
    if rows:
        replace_file(results / ROWS, json.dumps(rows).encode())
    (results / EARLIER_ROWS).unlink(missing_ok=True)


def _flag_pages(results: Path, flags: Mapping[str, Sequence[str]], with_page: set[str]) -> None:
    before = _record(results / FLAGGED)
    if flags.keys() - before.keys():
        replace_file(results / FLAGGED, json.dumps(before | dict.fromkeys(flags)).encode())
    for name in with_page.intersection([*before, *flags]):
        show_flags(results / name / "report.html", flags.get(name, ()))


def _scored(
    results: Path, cohort: Figures, people: Mapping[str, Person], with_page: set[str]
) -> tuple[dict[str, str], list[str]]:
    """The tables of scores against the controls, and warnings. The scans' pages get them too."""
    figures = all_figures(cohort.tables(), cohort.volumes.subjects)
    scores = score(figures, people)
    for name, html in page_sections(figures, scores, with_page):
        fill_slot(results / name / "report.html", "controls", html)
    return score_tables(scores), score_warnings(scores)


def _publish(ledger: Ledger, files: Mapping[str, str]) -> None:
    """Write the files, and delete those of ours that no result has rows for any more."""
    for name in ledger.digests.keys() - files.keys():
        if name.endswith(".tsv") or name == CHANGE_FILE:
            ledger.remove(name)
    encoded = {name: text.encode(errors="replace") for name, text in files.items()}
    foreign = ledger.write_all(encoded, skips_foreign=True)
    ledger.check(name for name in foreign if name != METHODS_FILE)  # The page has that text too.


def _rebuild(results: Path, into: Path, participants: Sequence[str], *, page: bool) -> Overview:
    """The lock is held only to read and write the records, which other runs need meanwhile."""
    with FileLock(results / ".lock"):
        failures, covariates = _failures(results), stored_rows(results)
        people = stored_controls(results)[1]
        page = page or _ledger(into, results).owns(PAGE)
    summaries, others = read_results(results)
    lost = {p.name: damaged(p) for p in others if p.name not in failures and is_damaged(p)}
    known = {name.partition("_")[0] for name in (*summaries, *failures, *lost)}
    failures |= {name: "It has not been run." for name in participants if name not in known}
    tables, unscored = cohort_tables(summaries, covariates), list[str]()
    if page or people:
        with_page = {name for name in summaries if os.path.lexists(f"{results}/{name}/report.html")}
        figures = Figures.of(summaries)
    if people and summaries:
        scores, unscored = _scored(results, figures, people, with_page)
        tables |= scores
    files = {f"{folder_name(name)}.tsv": table for name, table in tables.items()}
    if changes := listed_changes(summaries):
        files[CHANGE_FILE] = changes_json(changes)
    if summaries:
        files[METHODS_FILE] = methods_markdown(summaries)
    if page:
        prefix = "".join(f"{part}/" for part in results.relative_to(into).parts)
        files[PAGE] = cohort_page(
            summaries, failures | lost, with_page, prefix, covariates, figures
        )
        _flag_pages(results, figures.flags_in_words(), with_page)
    with FileLock(results / ".lock"):
        _publish(_ledger(into, results), files)
    (into / EARLIER_TABLES).unlink(missing_ok=True)
    warnings = [*lost.values(), *mixture_warnings(summaries), *unscored]
    return Overview(len(summaries), failures, warnings)


def write_overview(
    results: Path,
    outcomes: Iterable[Outcome] = (),
    subjects: Sequence[Subject] = (),
    *,
    page: bool = True,
    into: Path | None = None,
    participants: Sequence[str] = (),
) -> Overview:
    """Write the tables and `index.html` for the folders in `results`.

    BIDS's `participants` who have neither a result nor a failure are listed as not run.
    """
    into, states = into or results, {each.subject: each for each in outcomes}
    with FileLock(results / ".lock"):
        _record_failures(results, states, subjects)
        _record_rows(results, states, subjects)
    kind = len(results.relative_to(into).parts), page, participants
    rebuild = partial(_rebuild, results, into, participants, page=page)
    return Overview(*in_turn(results, kind, rebuild))
