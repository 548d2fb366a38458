"""A column of cells, and which cells count as missing."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd

Cell: TypeAlias = Annotated[Any, "what a file or DataFrame holds: text, a number, a date or None"]

# Empty text, dashes, the usual words for a missing value, and spreadsheet errors such as #DIV/0!.
_MISSING = re.compile(r"|[-–—.]+|n/?a|nan|nat|null|none|[-+]?inf(inity)?|#[a-z/0]+[!?]?", re.I)


@dataclasses.dataclass(frozen=True)
class Cells:
    """One column of a table. The name and the line numbers let a message point at a cell."""

    name: str
    values: np.ndarray
    lines: np.ndarray  # Each cell's line in the file, counted from 1.

    def __getitem__(self, rows: np.ndarray) -> "Cells":
        return Cells(self.name, self.values[rows], self.lines[rows])

    def distinct(self) -> list[Cell]:
        """The values that are not missing, once each."""
        return [cell for cell in map(clean_cell, pd.unique(self.values)) if cell is not None]

    def parse(
        self, read: Callable[[Cell], object], expected: str, dtype: type = float
    ) -> np.ndarray:
        """The array of `read(cell)`, with NaN for a missing cell (None if `dtype` is object).

        `read` returns None for a cell that it cannot parse. That raises an error which says what
        was `expected`. Columns repeat their values a lot, so each distinct value is read once.
        """
        codes, cells = pd.factorize(self.values, use_na_sentinel=False)
        parsed: np.ndarray = np.full(len(cells), None if dtype is object else np.nan, dtype=dtype)
        for code, cell in enumerate(map(clean_cell, cells)):
            if cell is None:
                continue
            value = read(cell)
            if value is None:
                line = self.lines[np.argmax(codes == code)]
                raise ValueError(
                    f"line {line}, column {self.name!r}: {cell!r:.60} is not {expected}"
                )
            parsed[code] = value
        return parsed[codes]

    def has_percent_signs(self) -> bool:
        """Whether any cell ends in %. Parsing already divides such a cell by 100."""
        texts = (cell for cell in self.values.tolist() if isinstance(cell, str))
        return any(text_of(text).endswith("%") for text in texts if "%" in text or "％" in text)

    def is_named_percent(self) -> bool:
        """Whether the name says that the numbers are percentages, as "Rate (%)" does."""
        return bool(re.search("%|pct|percent", self.name, re.I))

    def is_marked_percent(self) -> bool:
        """Whether either the cells or the name say that the numbers are percentages."""
        return self.has_percent_signs() or self.is_named_percent()


def clean_cell(cell: Cell) -> Cell:
    """The cell without surrounding spaces, or None if it marks a missing value."""
    if isinstance(cell, str):
        if cell.isascii() and cell[:1].isalnum() and cell[-1].isdigit():
            return cell  # A fast path: most cells are plain numbers or dates.
        cell = unicodedata.normalize("NFKC", cell).strip()
        return None if _MISSING.fullmatch(cell) else cell
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def text_of(cell: Cell) -> str:
    """The cleaned cell as text, which is empty for a missing value."""
    cell = clean_cell(cell)
    return "" if cell is None else str(cell)
