"""What a BIDS file's name says."""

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


@cache
def entities(name: str) -> dict[str, str]:
    """Such as `{"ses": "pre", "suffix": "T1w"}`, by the keys that the name has."""
    from bids.layout import parse_file_entities

    found = parse_file_entities(f"/{name}")
    return {RAW.get(key, key): str(value) for key, value in found.items() if key != "extension"}
