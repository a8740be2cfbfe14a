"""What a cohort adds to a scan's page, long after that was written: its flags and its scores."""

import re
from collections.abc import Sequence
from pathlib import Path

from brainseg_torch.io.atomic import replace_file
from brainseg_torch.report.render import render

START_BYTES = 1 << 17  # The slots come before any picture.
MOST_FLAGS = 12


def fill_slot(page: Path, name: str, html: str) -> None:
    """Replace what the slot held. A page without it, or one that has just gone, is left alone."""
    pattern = f"(?s)(?<=<!-- {name} -->).*?(?=<!-- end of {name} -->)".encode()
    content = html.encode(errors="replace")
    try:
        with page.open("rb") as file:
            start = file.read(START_BYTES)
            if (slot := re.search(pattern, start)) is None or slot[0] == content:
                return
            whole = start[: slot.start()] + content + start[slot.end() :] + file.read()
        replace_file(page, whole)
    except FileNotFoundError:  # Another run is replacing that result.
        return


def show_flags(page: Path, flags: Sequence[str]) -> None:
    subject, shown = page.parent.name, flags[:MOST_FLAGS]
    fill_slot(page, "cohort", render("flags.html", subject=subject, flags=shown) if flags else "")
