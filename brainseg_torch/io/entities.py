"""What a BIDS file's name says."""

import re
from functools import cache

# pybids's names for the entities of a raw anatomical scan, with their keys, in BIDS's order.
RAW = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "run": "run",
    "echo": "echo",
    "flip": "flip",
    "inv": "inv",
    "mt": "mt",
    "part": "part",
    "chunk": "chunk",
}
_OWN_LABELS = re.compile(r"sub-([a-zA-Z0-9]+)(?:_ses-([a-zA-Z0-9]+))?(?=_)")


@cache
def _parsed(name: str) -> dict[str, str]:
    from bids.layout import parse_file_entities

    found = parse_file_entities(f"/{name}")
    return {RAW.get(key, key): str(value) for key, value in found.items() if key != "extension"}


def entities(name: str) -> dict[str, str]:
    """Such as `{"ses": "pre", "suffix": "T1w"}`, by the keys that the name has.

    pybids takes a millisecond a name. Without their own labels, a dataset has few different ones.
    """
    if (own := _OWN_LABELS.match(name)) is None:
        return _parsed(name)
    found = _parsed(f"sub-0{'_ses-0' if own[2] else ''}{name[own.end() :]}")
    return found | ({"sub": own[1], "ses": own[2]} if own[2] else {"sub": own[1]})
