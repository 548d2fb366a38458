"""The shape that every layout is brought to: a column per field, a row per option."""

import contextlib
import dataclasses
import re
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.cells.column import Cells
from jaxcos.market.cells.numbers import decimal_mark, to_number
from jaxcos.market.tables.names import VALUE_FIELDS
from jaxcos.market.tables.vendors import Vendor

_NUMERIC_FIELDS = ("strike", *VALUE_FIELDS, "forward", "discount", "spot", "rate", "maturity")
# Futures' strikes are written 80.00C, and their settlement prices 12.25s.
_SUFFIXES = {"strike": re.compile(r"(?<=\d) ?[CP]$"), "price": re.compile(r"(?<=\d)s$")}


@dataclasses.dataclass
class Table:
    fields: dict[str, Cells]
    header: list[str]
    title: str  # The lines above the header and below the last row.
    vendor: Vendor
    chosen: Collection[str]  # The fields whose columns the user named.
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)  # Warned of once all is read.
    file_name: str = ""
    counts_from_1904: bool = False

    def __contains__(self, field: str) -> bool:
        return field in self.fields

    def __len__(self) -> int:
        return len(next(iter(self.fields.values())).values)

    def keep(self, rows: np.ndarray) -> None:
        self.fields = {field: cells[rows] for field, cells in self.fields.items()}

    def names(self, *fields: str) -> str:
        """The names of those of the fields' columns that exist, for a message."""
        return " and ".join(repr(self.fields[field].name) for field in fields if field in self)

    @cached_property
    def decimal(self) -> str:
        return decimal_mark(self.fields[field] for field in _NUMERIC_FIELDS if field in self)

    def numbers(self, field: str) -> np.ndarray:
        decimal, suffix = self.decimal, _SUFFIXES.get(field)
        codes, cells = pd.factorize(self.fields[field].values, use_na_sentinel=False)
        with contextlib.suppress(TypeError, ValueError):  # Plain text, all at once.
            if decimal == "." and "".join(cells).replace(".", "").isdecimal():
                return cells.astype(float)[codes]

        def read(cell: Any) -> float | None:
            number = to_number(cell, decimal)
            if number is None and suffix and isinstance(cell, str):
                return to_number(suffix.sub("", cell), decimal)
            return number

        return self.fields[field].parse(read, "a number")
