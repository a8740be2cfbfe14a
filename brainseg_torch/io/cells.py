"""What a table's cell holds: nothing, or a number. And what its title says, in any spelling."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = ("", "n/a", "na", "n.a.", "#n/a", "<na>", "nan", "nat", "none", "null", "-", ".", "?")
NO_VALUE = re.compile(r"(-9{2,}|9{4,})([.,]0*)?")  # As statistics programs mark a missing one.
# Each decimal mark, with the marks that may then stand between thousands.
_NOTATIONS = {
    point: re.compile(
        rf"[-+]?(([1-9]\d?\d?([{marks}]\d{{3}})+|\d{{1,30}})([{point}]\d*)?|[{point}]\d+)"
        r"(e[-+]?\d\d?)?"
    )
    for point, marks in ((".", ", '"), (",", ". '"))
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def folded(text: str) -> str:
    """In lower case, without accents, and with ordinary digits, spaces and minus signs."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u2212", "-"))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def read_numbers(cells: Iterable[str]) -> list[dict[str, float]]:
    """Every reading of all the cells as numbers. `1,096` alone has two, and a word has none."""
    texts, readings = {cell: folded(cell) for cell in cells}, []
    for point, notation in _NOTATIONS.items():
        if all(map(notation.fullmatch, texts.values())):
            digits = {c: re.sub(rf"[^-e\d{point}]", "", text) for c, text in texts.items()}
            reading = {cell: float(text.replace(",", ".")) for cell, text in digits.items()}
            readings += [reading] * (reading not in readings)
    return readings
