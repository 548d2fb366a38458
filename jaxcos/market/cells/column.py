"""A column of cells, and which cells are missing."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_MISSING = re.compile(r"|[-–—.]+|n/?a|nan|nat|null|none|[-+]?inf(inity)?|#[a-z/0]+[!?]?", re.I)


@dataclasses.dataclass(frozen=True)
class Cells:
    """One column of a table, with what a message needs to point at a cell."""

    name: str
    values: np.ndarray
    lines: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Cells":
        return Cells(self.name, self.values[rows], self.lines[rows])

    def distinct(self) -> list[Any]:
        """The values that are not missing, once each."""
        return [cell for cell in map(tidy, pd.unique(self.values)) if cell is not None]

    def parse(self, read: Callable[[Any], Any], expected: str, dtype: type = float) -> np.ndarray:
        """`read` applied to each cell. It returns None for a cell that is not what is expected."""
        codes, cells = pd.factorize(self.values, use_na_sentinel=False)
        parsed: np.ndarray = np.full(len(cells), None if dtype is object else np.nan, dtype=dtype)
        for code, cell in enumerate(map(tidy, cells)):
            if cell is None:
                continue
            if (value := read(cell)) is None:
                line = self.lines[np.argmax(codes == code)]
                raise ValueError(
                    f"line {line}, column {self.name!r}: {cell!r:.60} is not {expected}"
                )
            parsed[code] = value
        return parsed[codes]

    def has_percent_signs(self) -> bool:
        return any(isinstance(cell, str) and cell.endswith("%") for cell in self.distinct())

    def is_named_percent(self) -> bool:
        return bool(re.search("%|pct|percent", self.name, re.I))


def tidy(cell: Any) -> Any:
    """The cell without padding, or None if it marks a missing value."""
    if isinstance(cell, str):
        if cell.isascii() and cell[:1].isalnum() and cell[-1].isdigit():  # Most cells.
            return cell
        cell = unicodedata.normalize("NFKC", cell).strip()
        return None if _MISSING.fullmatch(cell) else cell
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def text_of(cell: Any) -> str:
    return "" if (cell := tidy(cell)) is None else str(cell)
