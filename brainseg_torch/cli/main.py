"""The `brainseg` command."""

import os
import sys
from importlib import import_module

from brainseg_torch.cli.arguments import parse
from brainseg_torch.cli.process import exit_status, heavy_imports

SEGMENTING = "segment", "longitudinal", "bids"


def main(words: list[str] | None = None, *, command: str | None = None) -> int:
    """Run the command line, or `words`, and return the exit status."""
    words = sys.argv[1:] if words is None else words

    def work() -> int:
        arguments = parse([command, *words] if command else words)
        with heavy_imports(segments=arguments.command in SEGMENTING):
            module = import_module(f"brainseg_torch.cli.{arguments.command}")
        return module.run(arguments)

    return exit_status(work)


def script(command: str | None = None) -> None:
    """Run `main` and exit. After a local segmentation it skips Python's slow shutdown of torch."""
    status = main(command=command)
    if "brainseg_torch.cli.segment" in sys.modules and "distributed" not in sys.modules:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
