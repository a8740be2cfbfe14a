"""Text files, however an editor or a spreadsheet saved them."""

import json
from pathlib import Path
from typing import Any

from brainseg_torch.core.errors import InputError

UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# One for each script. A table has too few words to tell Windows's Latin code pages apart.
CODE_PAGES = ("cp1252", "cp1251", "cp932", "cp949", "gb18030")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(raw: bytes, path: Path) -> tuple[str, str]:
    """The text, with Unix's line ends, and the name of its encoding."""
    import chardet

    found = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=UNICODE + CODE_PAGES)
    encoding = found["encoding"] or "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{path} is no readable text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a"), encoding


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)[0]


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)))
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}).") from None
