"""Parsing dates and time zones."""

import contextlib
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

from jaxcos.market.cells.column import Cell
from jaxcos.market.cells.numbers import is_number, number_or_zero, to_number

SECONDS_PER_DAY = 86_400

# A date such as 03/04/2024, perhaps after a weekday. Groups 1 and 2 are day and month in any order.
_DAY_AND_MONTH = re.compile(r"(?:[a-z]+,? )?(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d\d(\d\d)?\b", re.I)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
#: A full date within other text, such as a heading or the name of a sheet.
DATE_IN_TEXT = re.compile(
    r"(?<!\d)((?:19|20)\d\d(?:[-_/.年]\d\d?[-_/.月]\d\d?|[01]\d[0-3]\d)"
    r"|\d\d?[-_/.]\d\d?[-_/.](?:\d\d){1,2}"
    rf"|\d\d?[-_ ]?{_MONTH}[-_ ]?(?:\d\d){{1,2}}"
    rf"|{_MONTH}[-_ ]?\d\d?[-_, ']+(?:\d\d){{1,2}})(?!\d)",
    re.I,
)
# Hours ahead of UTC. CST and IST are left out, since each names the zones of several exchanges.
_UTC_OFFSETS = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_UTC_OFFSETS |= {"BST": 1, "CET": 1, "CEST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
# These abbreviations do not say whether it is summer time, so their offset depends on the date.
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}

# A number can be a date in three ways. Their ranges do not overlap, so its size tells which.
_SERIAL_DAYS = (20_000, 80_000)  # A spreadsheet's count of days, from 1954 to 2119.
_YYYYMMDD = (1950_00_00, 2200_00_00)
_UNIX_SECONDS = (300_000_000, 5_000_000_000)  # From 1979 to 2128.
_SERIAL_DAY_ZERO = datetime(1899, 12, 30)


class AmbiguousDates(ValueError):
    """Nothing shows whether the day or the month is written first."""


def day_comes_first(cells: Iterable[Cell], dayfirst: bool | None) -> bool:
    """Whether 03/04/2024 is in April: as `dayfirst` says, or else as a day above 12 shows."""
    if dayfirst is not None:
        return dayfirst
    texts = (cell for cell in cells if isinstance(cell, str))
    matches = [match for match in map(_DAY_AND_MONTH.match, texts) if match]
    if any(int(match[1]) > 12 for match in matches):
        return True
    ambiguous = [match[0] for match in matches if int(match[1]) != int(match[2])]
    if ambiguous and all(int(match[2]) <= 12 for match in matches):
        raise AmbiguousDates(
            f"the date {ambiguous[0]!r} could have the day or the month first: pass dayfirst=True "
            "(--dayfirst) or dayfirst=False (--no-dayfirst)"
        )
    return False


def to_date(cell: Cell, dayfirst: bool = False) -> datetime | None:
    """The cell's date, with its time and zone if any. None unless it has year, month and day."""
    if isinstance(cell, date | np.datetime64):
        return None if pd.isna(cell) else pd.Timestamp(cell).to_pydatetime(warn=False)
    try:
        if is_number(cell):
            return _date_from_number(number_or_zero(cell))
        return _date_from_text(str(cell), dayfirst)
    except (ValueError, OverflowError, KeyError, OSError):  # Unknown zones raise the last two.
        return None


def is_date(cell: Cell) -> bool:
    """Whether the cell is a date with either the day or the month first."""
    return bool(to_date(cell) or to_date(cell, dayfirst=True))


def date_in_text(text: str) -> str | None:
    """The part of the text that is its first full date, if any."""
    found = (match[0].replace("_", "-") for match in DATE_IN_TEXT.finditer(text))
    return next(filter(is_date, found), None)


def is_serial_day(cell: Cell) -> bool:
    """Whether the cell could be a date written as a spreadsheet's count of days."""
    lowest, highest = _SERIAL_DAYS
    return lowest < (to_number(cell) or 0) < highest


def has_unknown_zone(moment: datetime) -> bool:
    """Whether the time was written with a zone whose offset is not known, such as CST."""
    return (moment.tzname() or "").endswith("?")


def _date_from_number(number: float) -> datetime | None:
    if is_serial_day(number):
        return _SERIAL_DAY_ZERO + timedelta(seconds=round(number * SECONDS_PER_DAY))
    lowest, highest = _YYYYMMDD
    if lowest < number < highest:
        return datetime.strptime(f"{number:.0f}", "%Y%m%d")
    lowest, highest = _UNIX_SECONDS
    for units_per_second in (1, 1e3, 1e6, 1e9):
        if lowest < number / units_per_second < highest:
            return datetime.fromtimestamp(number / units_per_second, UTC)
    return None


def _date_from_text(text: str, dayfirst: bool) -> datetime | None:
    text = re.sub("[年月]", "-", text).replace("日", "").replace("@", " ")
    if re.match(r"\d{4}-\d\d-\d\d", text) and text[-1].isdigit():
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(text)  # A fast path for ISO dates.
    text, zone = _split_zone(text)
    in_figures = _DAY_AND_MONTH.match(text)
    if in_figures:
        month = int(in_figures[2 if dayfirst else 1])
        if month > 12:
            return None  # dateutil would swap day and month for this date alone.
    # dateutil fills what the text omits from `default`, so two defaults expose a partial date.
    first, second = (
        parser.parse(text, default=default, dayfirst=bool(in_figures) and dayfirst, tzinfos=_zone)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
    )
    return first.replace(tzinfo=zone or first.tzinfo) if first == second else None


def _split_zone(text: str) -> tuple[str, tzinfo | None]:
    """The text in a form that dateutil reads correctly, and the zone that was taken out, if any.

    dateutil cannot read a name such as Europe/Paris, and reads GMT-5 with the opposite sign.
    """
    text = re.sub(r"(?:GMT|UTC) ?(?=[-+]\d)", " ", text, flags=re.I)
    if named := re.search(r"[ \[]([A-Z][a-z]{3,}/[A-Za-z_]+|US/[A-Za-z]+)\]?$", text):
        return text[: named.start()], ZoneInfo(named[1])
    return text, None


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    """The zone for an abbreviation, or an offset in seconds, that dateutil found.

    An unknown abbreviation gets the offset 0 and a name that ends in "?". It does no harm as long
    as all the times are in that one zone, so the error is left to the code that compares times.
    """
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    if name in _REGIONS:
        return ZoneInfo(_REGIONS[name])
    if name in _UTC_OFFSETS:
        return timezone(timedelta(hours=_UTC_OFFSETS[name]), name)
    return timezone(timedelta(), f"{name}?") if name else None
