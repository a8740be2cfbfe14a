"""Which rows of a table are the controls, and what their figures are adjusted for."""

import hashlib
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.nested import unknown
from brainseg_torch.io.cells import NO_VALUE, folded, is_missing, read_numbers
from brainseg_torch.io.columns import AGE, PERSON, plain

Rows = Mapping[str, Mapping[str, str]]  # By subject, and then by title.
TITLES = {
    "age": rf"(scan|mri)?age(at(scan|mri|visit))?(in)?(y(ea)?rs?|y|months?|days?)?|{AGE}",
    "sex": "sex[eo]?|gender|sesso|geschlecht|geslacht|plec|пол|性[别別]|성별",
    "site": "(site|cent(re|er|ro)|standort|zentrum)(id|name|code)?",
    "icv": "(e?(icv|tiv)|(estimated)?(total)?intracranialvol(ume)?)(ml|cm3|mm3|l)?",
}


class Person(NamedTuple):
    """A scan's row. `first` is the subject of the person's first row, and `site` only a hash."""

    first: str
    is_control: bool = False
    age: float | None = None
    sex: str | None = None
    site: str | None = None
    icv: float | None = None


def _titles(rows: Rows) -> list[str]:
    return list(dict.fromkeys(title for row in rows.values() for title in row))


def _column(rows: Rows, titles: Sequence[str], what: str) -> dict[str, str]:
    """The filled cells of the one column that has `what`."""
    if titles[1:]:
        raise SettingsError(
            f"--controls adjusts for {what}, which both '{titles[0]}' and '{titles[1]}' may hold. "
            "Rename the one that is not meant."
        )
    cells = ((name, row.get(title, "")) for title in titles for name, row in rows.items())
    return {name: c for name, c in cells if not is_missing(c) and not NO_VALUE.fullmatch(c)}


def _numbers(cells: Mapping[str, str]) -> dict[str, float]:
    readable = {cell for cell in cells.values() if read_numbers([cell])}
    if not (readings := read_numbers(readable)):
        raise SettingsError("--controls: a column of ages or ICVs mixes decimal points and commas.")
    return {name: readings[0][cell] for name, cell in cells.items() if cell in readable}


def _hashed(cell: str) -> str:
    return hashlib.sha256(folded(cell).encode()).hexdigest()[:8]


def _same(a: str, b: str) -> bool:
    """A spreadsheet may have turned 1 into 1.0."""
    return folded(a) == folded(b) or any(len({*r.values()}) == 1 for r in read_numbers([a, b])[:1])


@dataclass(frozen=True)
class Controls:
    """The rows whose `column` holds `value` are the reference."""

    column: str
    value: str

    def _own(self, rows: Rows) -> str | None:
        return next((t for t in _titles(rows) if plain(t) == plain(self.column)), None)

    def check(self, rows: Rows) -> None:
        if self._own(rows) is None:
            raise SettingsError(f"--controls: {unknown('column', self.column, _titles(rows))}")

    def people(self, rows: Rows, known: Container[str] = ()) -> dict[str, Person]:
        """By subject. Rows that lack the column are no controls, and leave the `known` alone."""
        if (own := self._own(rows)) is None:
            rows = {name: row for name, row in rows.items() if name not in known}
        # Where the controls are one site, that cannot be adjusted for.
        titles = [title for title in _titles(rows) if title != own]
        words = {title: re.sub(r"[\W_]", "", folded(title)) for title in titles}
        age, sex, site, icv = (
            _column(rows, [t for t in titles if re.fullmatch(pattern, words[t])], what)
            for what, pattern in TITLES.items()
        )
        person = _column(rows, [title for title in titles if plain(title) in PERSON], "the person")
        ages, sizes, firsts, people = _numbers(age), _numbers(icv), dict[str, str](), {}
        for name, row in rows.items():
            people[name] = Person(
                firsts.setdefault(folded(person[name]), name) if name in person else name,
                _same(row.get(own or "", ""), self.value),
                ages.get(name),
                folded(sex[name])[0] if name in sex else None,  # As `F` and `female` are one.
                _hashed(site[name]) if name in site else None,
                sizes.get(name),
            )
        return people
