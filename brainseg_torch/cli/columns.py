"""Tables for the terminal."""

from collections.abc import Sequence


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """The first column is aligned left and the others right."""

    def text(cell: object) -> str:
        return "n/a" if cell is None else f"{cell:.3f}" if isinstance(cell, float) else str(cell)

    cells = [[text(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    for name, *values in cells:
        print(
            name.ljust(first), *(v.rjust(w) for v, w in zip(values, widths, strict=True)), sep="  "
        )
