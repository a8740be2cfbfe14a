"""An atlas's lookup table: a spreadsheet with a header, a list of numbers and names, or XML."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.cells import folded, is_missing
from brainseg_torch.io.sheets import text_rows
from brainseg_torch.io.text import read_bytes, read_text

Names = dict[int, str]
Columns = Sequence[tuple[str, Sequence[str]]]  # Each with its title.
# The titles of each kind of column, the most certain first. pandas leaves its row numbers untitled.
NUMBER_TITLES = (
    "^index$",
    "^(label|id|value)$",
    "id$|label|index|idx|value|roi|region|code|^n[our]",
)
NAME_TITLES = ("^name$", "(label|region|roi|structure|long|full).?name", "name|label", "")
SIDE_TITLES = ("^hemi|^side$|^lateral",)
_WHOLE, _NUMBER = re.compile(r"\d+([.,]0*)?"), re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|#[\da-fA-F]+")


def read_xml(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(read_bytes(path))
    except (ElementTree.ParseError, LookupError, ValueError):
        return ElementTree.Element("broken")


def _of_xml(root: ElementTree.Element) -> Names:
    # A probabilistic atlas counts its volumes from 0, and its summary's labels from 1.
    first = (root.findtext("header/type") or "").strip().lower().startswith("prob")
    pairs = [(each.get("index", ""), each.text or "") for each in root.iter("label")]
    return {int(n) + first: name for n, name in pairs if n.isdecimal()}


def _whole(cell: str) -> int | None:
    return int(re.split("[.,]", cell)[0]) if _WHOLE.fullmatch(cell) else None


def _titled(columns: Columns, titles: Sequence[str]) -> list[tuple[int, str, Sequence[str]]]:
    """The columns that have one of the titles, each with its rank, the most certain first."""
    found = (
        (next((n for n, each in enumerate(titles) if re.search(each, title)), -1), title, cells)
        for title, cells in columns
    )
    return sorted((each for each in found if each[0] >= 0), key=lambda each: each[0])


def _numbers(columns: Columns, labels: Collection[int] | None, path: Path) -> list[int | None]:
    """Of the columns that could number the regions, the one that has most of the atlas's labels."""
    whole = [(t, c) for t, c in columns if all(_WHOLE.fullmatch(x) or is_missing(x) for x in c)]
    titled = _titled(whole, NUMBER_TITLES) or _titled(whole[:1], [""])
    ranked = []
    for rank, title, cells in titled:
        numbers = list(map(_whole, cells))
        fit = len(set(numbers) & set(labels) if labels else set(numbers) - {None})
        ranked.append(((fit, -rank), title, numbers))
    best, title, numbers = max(ranked, key=lambda each: each[0], default=(None, "", []))
    for score, rival, others in ranked:
        if score == best and others != numbers and labels:
            raise InputError(
                f"{path} has both '{title}' and '{rival}'. Name the right one 'index'."
            )
    return numbers


def _of_columns(rows: Sequence[Sequence[str]], labels: Collection[int] | None, path: Path) -> Names:
    header, *body = rows
    # R leaves out the title of its row names.
    header = [""] * all(len(row) == len(header) + 1 for row in body) + list(header)
    columns = [
        (folded(title).strip("# "), [row[n] if n < len(row) else "" for row in body])
        for n, title in enumerate(header)
    ]
    texts = [(t, c) for t, c in columns if not all(_NUMBER.fullmatch(x) or not x for x in c)]
    sides = _titled(texts, SIDE_TITLES)
    named = _titled([(t, c) for t, c in texts if t not in (s[1] for s in sides)], NAME_TITLES)
    names = list(named[0][2]) if named else []
    if sides:
        counts, pairs = Counter(names), zip(sides[0][2], names, strict=False)
        names = [f"{s} {n}" if counts[n] > 1 and not is_missing(s) else n for s, n in pairs]
    numbered = zip(_numbers(columns, labels, path), names, strict=False)
    return {number: name for number, name in numbered if number is not None and name}


def _of_lines(rows: Sequence[Sequence[str]]) -> Names:
    """Each line's words, less the colour before the name (FSLeyes, ITK-SNAP) or after it."""
    lines = {number: row[1:] for row in rows if (number := _whole(row[0])) is not None and row[1:]}

    def numbers_at(step: int) -> int:
        runs = (len(list(takewhile(_NUMBER.fullmatch, words[::step]))) for words in lines.values())
        return min(runs, default=0)

    before, after = numbers_at(1), numbers_at(-1)
    # A number or two may be part of a name, as in `Area 44`. A colour has three, or four.
    start, cut = (before, 0) if before >= 3 else (0, min(after, 4) * (after >= 3))
    is_coded = all(len(w) == 2 and (w[1] == str(n) or len(w[1]) > 2) for n, w in lines.items())
    if after == 1 and is_coded and len({words[0] for words in lines.values()}) == len(lines):
        cut = 1  # AAL's code for the region.
    names = {n: " ".join(words[start : len(words) - cut]).strip('"') for n, words in lines.items()}
    return {number: name for number, name in names.items() if name}


def read_lookup(path: Path, labels: Collection[int] | None) -> Names:
    """The name of each number. `labels` are those of the atlas, unless it has a map per region."""
    if path.suffix.lower() == ".xml":
        return _of_xml(read_xml(path))
    text = "\n".join(line for line in read_text(path).split("\n") if not re.match(r"\s*#", line))
    words = [line.split() for line in text.split("\n") if line.strip()]
    if path.suffix.lower() not in (".csv", ".tsv") and all(_whole(w[0]) is not None for w in words):
        return _of_lines(words)
    rows = [row for _, row in text_rows(text, path) if sum(map(bool, row)) > 1 or row[:1] == [""]]
    rows = [row for row in rows if any(row)]
    first = next((n for n, row in enumerate(rows) if any(map(_WHOLE.fullmatch, row))), None)
    if first is None:
        return _of_lines(words)
    if first == 0:
        return _of_lines([list(filter(None, row)) for row in rows])
    return _of_columns(rows[first - 1 :], labels, path)
