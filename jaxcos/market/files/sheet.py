"""A rectangle of cells, and the limits on its size."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

# The whole SPX chain is about 30,000 options in 3 MB.
MAX_BYTES = 50_000_000
MAX_ROWS = 500_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000


class TooLarge(ValueError):
    """A limit is exceeded."""


class Sheet(NamedTuple):
    """Cells are text, numbers or dates: "" where empty, and None past the end of a line."""

    cells: np.ndarray
    name: str | None = None  # Only a workbook's sheets and an archive's files have one.
    file_name: str = ""
    counts_from_1904: bool = False  # As workbooks from old Macs count their days.


def limit(count: int, most: int, unit: str) -> None:
    if count > most:
        raise TooLarge(
            f"the table is too large: the limit is {most:,} {unit}. Cut it down to one "
            "underlying on one day"
        )


def limit_shape(rows: int, columns: int) -> None:
    limit(rows, MAX_ROWS, "rows")
    limit(columns, MAX_COLUMNS, "columns")
    limit(rows * columns, MAX_CELLS, "cells")


def rectangle(rows: Iterable[Sequence[Any]]) -> np.ndarray:
    """The rows as one array. None is read beyond the first that breaks a limit."""
    kept, width = [], 0
    for row in rows:
        kept.append(tuple(row))  # The garbage collector soon stops tracking a tuple of text.
        width = max(width, len(row))
        limit_shape(len(kept), width)
    cells = np.full((len(kept), width), None, dtype=object)
    for index, row in enumerate(kept):
        cells[index, : len(row)] = row
    return cells
