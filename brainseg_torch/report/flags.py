"""A cohort's flags, which are added to a scan's page long after that was written."""

import re
from collections.abc import Sequence
from pathlib import Path

from brainseg_torch.io.atomic import replace_file
from brainseg_torch.report.render import render

_SLOT = re.compile(rb"(?<=<!-- cohort -->).*?(?=<!-- end of cohort -->)", re.S)
START_BYTES = 1 << 16  # The slot comes before any picture.
MOST_FLAGS = 12


def show_flags(page: Path, flags: Sequence[str]) -> None:
    """Put them into a page, in place of any earlier ones. A page without a slot is left alone."""
    notice = (
        render("flags.html", subject=page.parent.name, flags=flags[:MOST_FLAGS]) if flags else ""
    )
    content = notice.encode(errors="replace")
    with page.open("rb") as file:
        start = file.read(START_BYTES)
        if (slot := _SLOT.search(start)) is None or slot[0] == content:
            return
        whole = start[: slot.start()] + content + start[slot.end() :] + file.read()
    replace_file(page, whole)
