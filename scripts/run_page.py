"""Run the code on a page of the manual, in the current folder and in this process."""

import re
import runpy
import shlex
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from brainseg_torch.cli import fast, main

ROOT = Path(__file__).parents[1]
COMMANDS = {"brainseg": main.main, "brainseg-fast": fast.main}


class Block(NamedTuple):
    """A fenced block. One with a `title` is a file that the reader is told to save."""

    language: str
    title: str
    code: str


def blocks(page: Path) -> Iterator[Block]:
    fences = re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', page.read_text(), re.S | re.M)
    return map(Block._make, fences)


def run_command(line: str) -> None:
    """`python` finds a script here or in the repository."""
    command, *words = shlex.split(line, comments=True)
    if command == "python":
        script = Path(words[0]) if Path(words[0]).exists() else ROOT / words[0]
        with mock.patch.object(sys, "argv", words):
            runpy.run_path(str(script), run_name="__main__")
    elif status := COMMANDS[command](words):
        raise RuntimeError(f"`{line}` exited with status {status}.")


def run_page(page: Path, replacements: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Run the `sh` and `python` blocks in order, and return the variables that they leave.

    `replacements` change their text first, as a test does to make the data smaller.
    """
    found = [block for block in blocks(page) if block.title or block.language in ("sh", "python")]
    for old, new in (replacements or {}).items():
        if not any(old in block.code for block in found):
            raise ValueError(f"No code in {page.name} has '{old}'.")
        found = [block._replace(code=block.code.replace(old, new)) for block in found]
    variables: dict[str, Any] = {"__name__": "__main__"}
    with mock.patch.object(sys, "path", [str(Path.cwd()), *sys.path]):
        for language, title, code in found:
            if title:
                Path(title).write_text(code)
            elif language == "python":
                exec(compile(code, page.name, "exec"), variables)
            else:
                for line in code.replace("\\\n", " ").splitlines():
                    run_command(line)
    return variables
