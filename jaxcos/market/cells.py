"""What a cell means: numbers, dates, tenors and option types, however they are spelled."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

_MISSING = re.compile(r"|[-–—.]+|n/?a|nan|nat|null|none|[-+]?inf(inity)?|#[a-z/0]+[!?]?", re.I)
_CURRENCY = re.compile(r"[$€£¥]|\b(USD|EUR|GBP|JPY|CHF)\b")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?",
        re.I,
    )
    for mark, group in (".,", ",.")
}
_DAY_AND_MONTH = re.compile(r"(?:[a-z]+,? )?(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d\d(\d\d)?\b", re.I)
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d(?:ay)?|w(?:k|eek)?|m(?:o|th|onth)?|y(?:r|ear)?)s? ?")
YEARS_PER = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}


class AmbiguousDates(ValueError):
    """Day and month could be either way round."""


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
        cell = unicodedata.normalize("NFKC", cell).strip()
        return None if _MISSING.fullmatch(cell) else cell
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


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
            if isinstance(cell, str) and ("." in cell or "," in cell):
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


def to_tenor(cell: Any) -> float | None:
    """Years in a duration, or in a label such as 2W, 1Y6M or 30 days."""
    if isinstance(cell, timedelta):
        return cell / timedelta(days=365)
    text = str(cell).lower()
    if text in ("on", "o/n"):
        return YEARS_PER["d"]
    if _TENOR.sub("", text) or not text:
        return None
    return sum(float(n.replace(",", ".")) * YEARS_PER[unit[0]] for n, unit in _TENOR.findall(text))


def day_comes_first(cells: Iterable[Any], dayfirst: bool | None) -> bool:
    """The order in dates like 03/04/2024: as given, or else as one with a day over 12 shows."""
    if dayfirst is not None:
        return dayfirst
    found = [m for cell in cells if isinstance(cell, str) and (m := _DAY_AND_MONTH.match(cell))]
    if any(int(match[1]) > 12 for match in found):
        return True
    unclear = [match[0] for match in found if int(match[1]) != int(match[2])]
    if unclear and all(int(match[2]) <= 12 for match in found):
        raise AmbiguousDates(
            f"the date {unclear[0]!r} could have the day or the month first: pass dayfirst=True "
            "(--dayfirst) or dayfirst=False (--no-dayfirst)"
        )
    return False


def to_date(cell: Any, dayfirst: bool = False) -> datetime | None:
    """A full date, with its time and zone if it has them."""
    if isinstance(cell, date | np.datetime64):
        return None if pd.isna(cell) else pd.Timestamp(cell).to_pydatetime(warn=False)
    try:
        if is_number(cell):
            return _date_from_number(to_number(cell) or to_number(cell, ",") or 0.0)
        text = str(cell).replace("@", " ")
        if re.match(r"\d{4}-\d\d-\d\d", text) and text[-1].isdigit():
            try:
                return datetime.fromisoformat(text)
            except ValueError:
                pass
        order = _DAY_AND_MONTH.match(text)
        if order and int(order[2 if dayfirst else 1]) > 12:
            return None  # dateutil would swap day and month for this date alone.
        # dateutil fills what the text omits from `default`, so two defaults expose a partial date.
        first, second = (
            parser.parse(text, default=default, dayfirst=bool(order) and dayfirst, tzinfos=_offset)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
    except (ValueError, OverflowError):
        return None
    return first if first == second else None


def is_date(cell: Any) -> bool:
    return bool(to_date(cell) or to_date(cell, dayfirst=True))


def _offset(name: str | None, offset: int | None) -> int | None:
    return offset  # Abbreviations such as EST name several zones, so they count as local time.


def _date_from_number(number: float) -> datetime | None:
    if 20_000 < number < 80_000:  # A spreadsheet's count of days.
        return datetime(1899, 12, 30) + timedelta(seconds=round(number * 86_400))
    if 1950_00_00 < number < 2200_00_00:
        return datetime.strptime(f"{number:.0f}", "%Y%m%d")
    for ticks_per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / ticks_per_second < 5e9:
            return datetime.fromtimestamp(number / ticks_per_second, UTC)
    return None


def to_is_call(cell: Any, flag: bool = False) -> bool | None:
    """Whether the cell names a call. True and 0 mean something only under a `flag` like is_call."""
    word = str(cell).lower().removesuffix(".0").rstrip(".")
    if word in ("c", "call", "calls", "ce", "1", "+1") or (flag and word in ("true", "yes")):
        return True
    if word in ("p", "put", "puts", "pe", "-1") or (flag and word in ("false", "no", "0")):
        return False
    return None
