"""Which of a table's spare columns may be copied to the outputs.

A column stays out unless it shows itself to hold quantities or groups. Its cells decide, since its
title may be in any language. A title that is understood settles what the cells leave open.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from statistics import median

from brainseg_torch.io.cells import folded, is_missing, read_numbers
from brainseg_torch.io.columns import PERSON, SUBJECT, plain
from brainseg_torch.io.subjects import folder_name

Row = Mapping[str, str]


def _titles(words: str, parts: str) -> re.Pattern[str]:
    """Matches a title with one of the `words`, or with one of the `parts` even in a compound."""
    return re.compile(rf"\b({'|'.join(words.split())})\b|{'|'.join(parts.split())}")


_PRIVATE = _titles(
    "dob yob mrn ssn nhs zip plz tel date datum data fecha дата notes? notas? born ipp",
    "birth geburt geboorte naissance nacimiento nascita nascimento urodz рожд 出生 生年 생년 "
    "initial(s|en|es) comment kommentar remar[kq] bemerk notiz observa примечан коммент 备注 備考 "
    "physician doctor arzt medecin radiolog operator accession address adress post.?code phone",
)
_LABELLING = _titles(
    "id no nr num nom nome имя фио record akte dossier patient paciente paziente proband пациент",
    "name naam prenom nombre cognome apellido nazwisko imie фамилия 名 이름 성명 "
    "number nummer numer номер 号 번호",
)
_QUANTITY = _titles(
    "age alter edad eta idade leeftijd wiek возраст days? weeks? months? "
    "number.of ml mm cm ms g kg e?tiv icv total count",
    "score punkt volum weight gewicht poids 年龄 年齢",
)
_GROUP = _titles(
    "sex sexe sexo sesso пол site centre center centro arm dx hand handedness side race "
    "visit session ses wave tp task status stage type smoker",
    "gr(ou|u|oe)p групп 组 群 그룹 gender geschlecht geslacht plec 性别 性別 성별 diagn диагноз "
    "诊断 診断 cohort kohorte condition treatment therap standort zentrum scanner vendor "
    "manufacturer protocol sequence series ethnic genotyp apoe time.?point vis(it)?code educat",
)
_GROUP_NAME = re.compile(
    r"(healthy )?(controls?|patients?|healthy|case|placebo|drug|treated|male|female|yes|no|true"
    r"|false|left|right|pre|post|baseline|follow.?up|hc|cn|ctrl|ad|[el]?mci|pd|ms|男|女)"
    r"|[a-zα-ωа-я]|[a-z]?\d[a-z]?|e\d/?e\d"  # noqa: RUF001
)
_DATE_OR_RECORD = re.compile(r"\d{4}|\d+\D+\d+\D+\d|\d\W*[^\W\d]{3,}\W*\d\d|[^\W\d]{3}-\d\d\b|@")
# Such as `>89`, `070Y`, `27/30` and `60-69`.
_NEARLY_A_NUMBER = re.compile(r"[-<>≤≥~= ]*\d{1,3}([.,]\d+)?([-/]\d{1,3}| ?[a-z%+]{0,6})")
# One letter, or a code such as `P01`, `patient 7` and `002_S_0295`: no long word or long number.
_PSEUDONYM = re.compile(
    r"\W*[a-z]\W*|(?=.*\d)(?!.*(\d{5}|[a-z]{5}|\d[-./]\d+[-./]\d))[-\w. ]+"
    r"|(subject|patient|person|participant|control)[-_ ]?(\d{1,4}|[a-z])",
    re.A,
)
MOST_WORDS = 4


def _words(title: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", title))))


def _are_quantities(title: str, numbers: Sequence[float]) -> bool:
    """Long whole numbers are record numbers or dates, as are years and a spreadsheet's days."""
    if _QUANTITY.search(title):
        return True
    if _PRIVATE.search(title) or (_LABELLING.search(title) and not _GROUP.search(title)):
        return False
    if all(number.is_integer() for number in numbers):
        # 9999 and the like stand for a missing score.
        sizes = [abs(n) for n in numbers if not re.fullmatch(r"-?9+\.0", str(n))] or [0]
        return median(sizes) < 1000 and max(sizes) < 10_000
    return not all(1900 <= number < 2100 or 20_000 < number < 60_000 for number in numbers)


def _are_groups(title: str, cells: Sequence[str], people: int) -> bool:
    """A group has a short name, which many people share. Each person's own name is another."""
    values = set(map(folded, cells))
    if _PRIVATE.search(title) or any(map(_DATE_OR_RECORD.search, values)):
        return False
    longest = max(len(value.split()) for value in values)
    if _GROUP.search(title):
        return longest <= MOST_WORDS
    if _LABELLING.search(title):
        return False
    others = [cell for cell in set(cells) if not _GROUP_NAME.fullmatch(folded(cell))]
    if all(map(str.islower, others)) and longest <= 2:
        return not others or 2 * len(values) <= people
    return longest == 1 and max(len(values), 2) ** 2 <= people


def _harmless(title: str, cells: Mapping[str, str], people: Mapping[str, str]) -> set[str] | None:
    """Those of a column's cells, given by subject, that identify nobody. None if it stays out."""
    values, words = list(cells.values()), _words(title)
    if not values:
        return set()
    if all(len(cell) > 1 and folder_name(cell) in name for name, cell in cells.items()):
        return set(values)  # The folders' names show no less.
    if plain(title) in PERSON:
        return set(values) if all(_PSEUDONYM.fullmatch(folded(v)) for v in values) else None
    numbers = {cell: max(r[cell] for r in rs) for cell in values if (rs := read_numbers([cell]))}
    numbers |= next(iter(read_numbers(numbers)), {})
    if numbers and not _are_quantities(words, [numbers[v] for v in values if v in numbers]):
        return None
    figures = [
        cell for cell in values if cell in numbers or _NEARLY_A_NUMBER.fullmatch(folded(cell))
    ]
    if len(figures) < len(values) and _are_groups(words, values, len({people[n] for n in cells})):
        return set(values)
    is_measured = 2 * len(figures) >= len(values) and _are_quantities(words, [0.0])
    return set(figures) if is_measured else None


def without_identifiers(
    rows: Mapping[str, Row], wanted: Collection[str] = ()
) -> tuple[dict[str, dict[str, str]], list[str]]:
    """Each subject's row with its harmless and its `wanted` columns, and what was left out."""
    people = {}
    for subject, row in rows.items():
        cells = {plain(title): cell for title, cell in row.items()}
        people[subject] = next((cells[t] for t in (*PERSON, *SUBJECT) if t in cells), subject)
    kept, left_out = {subject: dict[str, str]() for subject in rows}, []
    for title in dict.fromkeys(title for row in rows.values() for title in row):
        column = {subject: row[title] for subject, row in rows.items() if title in row}
        filled = {subject: cell for subject, cell in column.items() if not is_missing(cell)}
        shown = set(filled.values()) if title in wanted else _harmless(title, filled, people)
        if shown is None:
            left_out.append(f"'{title}'")
            continue
        left_out += [f"the text in '{title}'"] * (shown != set(filled.values()))
        for subject, cell in column.items():
            kept[subject][title] = cell if cell in shown or is_missing(cell) else ""
    return kept, left_out
