"""Numbers, with either decimal mark."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxcos.market.cells.column import Cells

_CURRENCY = re.compile(r"[$€£¥₹]|\b(USD|EUR|GBP|JPY|CHF)\b")
_PLAINLY_POINT = re.compile(r"\d+\.(\d\d?|\d{4,})")  # Most cells, several times faster.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?",
        re.I,
    )
    for mark, group in (".,", ",.")
}


def to_number(cell: Any, decimal: str = ".") -> float | None:
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, bool) else float(cell)
        except TypeError:
            return None
    if decimal == "." and cell.replace(".", "", 1).isdecimal():  # Most cells, several times faster.
        return float(cell)
    text = _bare(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def is_number(cell: Any) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def _bare(text: str) -> str:
    return _CURRENCY.sub("", text).replace("−", "-").removesuffix("%").strip()


def decimal_mark(columns: Iterable[Cells]) -> str:
    """The mark that the table's numbers show. 1,234 alone could be either."""
    votes, unclear = {".": 0, ",": 0}, None
    for column in columns:
        for cell in pd.unique(column.values)[:500]:
            if isinstance(cell, str) and _PLAINLY_POINT.fullmatch(cell):
                votes["."] += 1
            elif isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark in votes if _NUMBER[mark].fullmatch(_bare(cell.strip()))]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and "," in cell:
                    unclear = f"{cell!r} in column {column.name!r}"
    if unclear and not any(votes.values()):
        raise ValueError(
            f"{unclear} could have a decimal or a thousands mark, and no other number tells "
            "which: remove thousands marks, or use decimal points"
        )
    return "," if votes[","] > votes["."] else "."
