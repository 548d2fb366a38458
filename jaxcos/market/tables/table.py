"""The form that every layout is converted to: a column for each field, a row for each option."""

import contextlib
import dataclasses
import re
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcos.market.cells.column import Cell, Cells
from jaxcos.market.cells.numbers import decimal_mark, to_number
from jaxcos.market.quotes import Snapshot
from jaxcos.market.tables.names import TIME_FIELDS, VALUE_FIELDS
from jaxcos.market.tables.vendors import Vendor

_NUMERIC_FIELDS = ("strike", *VALUE_FIELDS, "forward", "discount", "spot", "rate", "maturity")
# Options on futures have strikes written as 80.00C, and settlement prices written as 12.25s.
_SUFFIXES = {"strike": re.compile(r"(?<=\d) ?[CP]$"), "price": re.compile(r"(?<=\d)s$")}


@dataclasses.dataclass
class Table:
    """The unparsed columns by field, and the notes and warnings that reading them has given."""

    fields: dict[str, Cells]
    header: list[str]
    title: str  # The lines above the header and below the last row.
    vendor: Vendor
    user_fields: Collection[str]  # The fields that the user named in `columns=`, which are trusted.
    notes: list[str] = dataclasses.field(default_factory=list)
    # Each becomes an AccuracyWarning, but only once the whole table has been read without error.
    warnings: list[str] = dataclasses.field(default_factory=list)
    file_name: str = ""
    sheet_name: str | None = None
    counts_from_1904: bool = False  # Whether a workbook's serial days count from 1904, not 1900.
    # For one day of a history, whether the dates of the other days have the day first.
    dayfirst: bool | None = None
    snapshot: Snapshot | None = None  # The time from which the maturities count, once it is known.

    def __contains__(self, field: str) -> bool:
        return field in self.fields

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def lines(self) -> np.ndarray:
        """Each row's line in the file."""
        return next(iter(self.fields.values())).lines

    @property
    def name(self) -> str:
        """The name of the sheet, or else of the file."""
        return self.sheet_name or self.file_name

    def copy(self, rows: np.ndarray | None = None) -> "Table":
        """A table of those rows, or of all, that can be changed without changing this one."""
        table = dataclasses.replace(
            self, fields={**self.fields}, notes=[*self.notes], warnings=[*self.warnings]
        )
        if rows is not None:
            table.keep_rows(rows)
        return table

    def keep_rows(self, rows: np.ndarray) -> None:
        self.fields = {field: cells[rows] for field, cells in self.fields.items()}

    def add_field(self, field: str, values: Cell | np.ndarray) -> None:
        """Adds a column that the file does not have, from one value or one for each row."""
        self.fields[field] = Cells(field, np.full(len(self), values, object), self.lines)

    def date_cells(self) -> list[Cell]:
        """The distinct cells of the columns that may hold dates."""
        fields = [field for field in ("quote_date", "last_trade", *TIME_FIELDS) if field in self]
        return [cell for field in fields for cell in self.fields[field].distinct()]

    def report(self, message: str, *, warn: bool) -> None:
        """Adds the message to the warnings, or else to the notes."""
        if warn:
            self.warnings.append(message)
        else:
            self.notes.append(message)

    def column_names(self, *fields: str) -> str:
        """The quoted names of the columns that hold these fields, for a message."""
        return " and ".join(repr(self.fields[field].name) for field in fields if field in self)

    @property
    def has_expiries(self) -> bool:
        """Whether any column tells when the options expire, as a date, a period or a symbol."""
        return any(field in self for field in (*TIME_FIELDS, "symbol"))

    @cached_property
    def decimal(self) -> str:
        """The decimal mark, which is taken to be the same in all columns."""
        return decimal_mark(self.fields[field] for field in _NUMERIC_FIELDS if field in self)

    def numbers(self, field: str) -> np.ndarray:
        """The field's column as floats, with NaN for a missing cell."""
        decimal, suffix = self.decimal, _SUFFIXES.get(field)
        codes, cells = pd.factorize(self.fields[field].values, use_na_sentinel=False)
        # A fast path: NumPy converts a column of nothing but digits and points in one call.
        with contextlib.suppress(TypeError, ValueError):
            if decimal == "." and "".join(cells).replace(".", "").isdecimal():
                return cells.astype(float)[codes]

        def read(cell: Cell) -> float | None:
            number = to_number(cell, decimal)
            if number is None and suffix and isinstance(cell, str):
                return to_number(suffix.sub("", cell), decimal)
            return number

        return self.fields[field].parse(read, "a number")
