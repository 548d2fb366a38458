"""Tables and counts as text, for reports, plots and the command line."""

from collections.abc import Sequence


def align(rows: Sequence[Sequence[str]], left: Sequence[int] = ()) -> list[str]:
    """Rows of cells as lines. The columns numbered in `left` are flush left, the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def plural(count: int, noun: str) -> str:
    """The count with its noun, as "1 quote" or "1,200 quotes"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
