"""A rectangle of cells, which every file format is read into, and the limits on its size.

The limits keep a small compressed file from filling the memory.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

# The whole SPX chain is about 30,000 options in 3 MB, so each limit is far above a real chain.
MAX_BYTES = 50_000_000
MAX_ROWS = 500_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000


class TooLarge(ValueError):
    """A limit is exceeded."""


def check_limit(count: int, limit: int, unit: str) -> None:
    """Raise `TooLarge` if `count` is over `limit`."""
    if count > limit:
        raise TooLarge(
            f"the table is too large: the limit is {limit:,} {unit}. Cut it down to one "
            "underlying on one day, or split it into files of fewer days for read_history"
        )


@dataclasses.dataclass
class Usage:
    """What has been read from one source so far.

    The limits on bytes and cells apply to the total over all of a source's files and sheets, since
    an archive can hold any number of those. The limits on rows and columns apply to each table.
    """

    unpacked_bytes: int = 0
    cells: int = 0

    def add_unpacked(self, count: int) -> None:
        """Count bytes that come out of a compressed file, and raise `TooLarge` at the limit."""
        self.unpacked_bytes += count
        check_limit(self.unpacked_bytes, MAX_BYTES, "bytes, unpacked")

    def check_table(self, rows: int, columns: int) -> None:
        """Raise `TooLarge` if one more table of this shape would exceed a limit."""
        check_limit(rows, MAX_ROWS, "rows")
        check_limit(columns, MAX_COLUMNS, "columns")
        check_limit(self.cells + _cell_count(rows, columns), MAX_CELLS, "cells")

    def add_table(self, rows: int, columns: int) -> None:
        """Count a table's cells, and raise `TooLarge` at any limit."""
        self.check_table(rows, columns)
        self.cells += _cell_count(rows, columns)


def _cell_count(rows: int, columns: int) -> int:
    """An empty row takes time to read too, so it counts as one cell."""
    return rows * (columns or 1)


class Sheet(NamedTuple):
    """A table as its file has it, titles and headers included."""

    #: Text, numbers or dates, by row and column: "" where empty, and None past the end of a line.
    cells: np.ndarray
    #: Only a workbook's sheets and an archive's files have a name.
    name: str | None = None
    file_name: str = ""
    #: Whether dates stored as numbers count the days from 1904, as in workbooks from old Macs.
    counts_from_1904: bool = False
    #: What the file holds that the cells lack.
    warnings: tuple[str, ...] = ()


def rectangle(rows: Iterable[Sequence[object]], usage: Usage) -> np.ndarray:
    """The rows as one array, padded with None. Reading stops at the first row over a limit."""
    kept = []
    width = max_rows = 0
    for row in rows:
        # The garbage collector soon stops tracking a tuple of text, but would keep scanning a list.
        kept.append(tuple(row))
        if len(row) > width or len(kept) > max_rows:
            width = max(width, len(row))
            usage.check_table(len(kept), width)
            max_rows = min(MAX_ROWS, (MAX_CELLS - usage.cells) // _cell_count(1, width))
    usage.add_table(len(kept), width)
    if all(len(row) == width for row in kept):
        flat = np.fromiter(itertools.chain.from_iterable(kept), object, len(kept) * width)
        return flat.reshape(len(kept), width)
    cells = np.full((len(kept), width), None, dtype=object)
    for index, row in enumerate(kept):
        cells[index, : len(row)] = row
    return cells
