"""Parsing numbers that have either a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

import pandas as pd

from jaxcos.market.cells.column import Cell, Cells

_CURRENCY = re.compile(r"[$€£¥₹]|\b(USD|EUR|GBP|JPY|CHF)\b")
# A point that is followed by other than three digits cannot separate thousands.
_CERTAIN_DECIMAL_POINT = re.compile(r"\d+\.(\d\d?|\d{4,})")
# This many distinct cells of each column vote on the decimal mark, which bounds the time taken.
_VOTES_PER_COLUMN = 500
_COMMA_OR_TWO_POINTS = re.compile(r",|\.\d+\.")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"([1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?", re.I)


_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}


def to_number(cell: Cell, decimal: str = ".") -> float | None:
    """The cell's value under that decimal mark, or None if it is no number. "5%" is 0.05."""
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError):
            return None
    if decimal == "." and cell.replace(".", "", 1).isdecimal():
        return float(cell)  # A fast path, which most cells take.
    text = _without_unit(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    without_thousands_marks = re.sub(rf"[^-+\deE{decimal}]", "", text)
    value = float(without_thousands_marks.replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def number_or_zero(cell: Cell) -> float:
    """The cell's value under a decimal point, or else under a decimal comma, or else 0."""
    return to_number(cell, ".") or to_number(cell, ",") or 0.0


def _without_unit(text: str) -> str:
    """The text without a currency or a % sign, and with an ASCII minus."""
    return _CURRENCY.sub("", text).replace("−", "-").removesuffix("%").strip()


def decimal_mark(columns: Iterable[Cells]) -> str:
    """The decimal mark, by a majority of the cells that are numbers under one mark only.

    A cell such as 1,234 is a number under both, so it is an error if no other cell decides.
    """
    votes = {".": 0, ",": 0}
    ambiguous = None
    voters = [
        (column, [x for x in pd.unique(column.values)[:_VOTES_PER_COLUMN] if isinstance(x, str)])
        for column in columns
    ]
    # A vote for the comma takes a comma, or else two points in one cell.
    if not any(_COMMA_OR_TWO_POINTS.search("\n".join(cells)) for _, cells in voters):
        return "."
    for column, cells in voters:
        for cell in cells:
            if _CERTAIN_DECIMAL_POINT.fullmatch(cell):  # A fast path, which most cells take.
                votes["."] += 1
            elif "." in cell or "," in cell:
                text = _without_unit(cell.strip())
                marks = [mark for mark in votes if _NUMBER[mark].fullmatch(text)]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and "," in cell:
                    ambiguous = f"{cell!r} in column {column.name!r}"
    if ambiguous and not any(votes.values()):
        raise ValueError(
            f"{ambiguous} could have a decimal or a thousands mark, and no other number tells "
            "which: remove thousands marks, or use decimal points"
        )
    return "," if votes[","] > votes["."] else "."
