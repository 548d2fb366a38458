"""Dates, time zones and tenors."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

from jaxcos.market.cells.numbers import is_number, to_number

_DAY_AND_MONTH = re.compile(r"(?:[a-z]+,? )?(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d\d(\d\d)?\b", re.I)
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d(?:ay)?|w(?:k|eek)?|m(?:o|th|onth)?|y(?:r|ear)?)s? ?")
YEARS_PER = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
# CST and IST are left out: each is the name of several exchanges' zones.
_HOURS_EAST = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS_EAST |= {"BST": 1, "CET": 1, "CEST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}


class AmbiguousDates(ValueError):
    """Day and month could be either way round."""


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
        text, zone = _split_zone(text)
        order = _DAY_AND_MONTH.match(text)
        if order and int(order[2 if dayfirst else 1]) > 12:
            return None  # dateutil would swap day and month for this date alone.
        # dateutil fills what the text omits from `default`, so two defaults expose a partial date.
        first, second = (
            parser.parse(text, default=default, dayfirst=bool(order) and dayfirst, tzinfos=_zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
    except (ValueError, OverflowError, KeyError, OSError):  # The last two for unknown zones.
        return None
    return first.replace(tzinfo=zone or first.tzinfo) if first == second else None


def is_date(cell: Any) -> bool:
    return bool(to_date(cell) or to_date(cell, dayfirst=True))


def has_unknown_zone(moment: datetime) -> bool:
    return (moment.tzname() or "").endswith("?")


def _split_zone(text: str) -> tuple[str, tzinfo | None]:
    """Takes out what dateutil cannot read, as Europe/Paris, or reads with the wrong sign: GMT-5."""
    text = re.sub(r"(?:GMT|UTC) ?(?=[-+]\d)", " ", text, flags=re.I)
    if named := re.search(r"[ \[]([A-Z][a-z]{3,}/[A-Za-z_]+|US/[A-Za-z]+)\]?$", text):
        return text[: named.start()], ZoneInfo(named[1])
    return text, None


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    if name in _REGIONS:
        return ZoneInfo(_REGIONS[name])
    if name in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[name]), name)
    return timezone(timedelta(), f"{name}?") if name else None


def is_day_count(cell: Any) -> bool:
    """Whether the cell could be a spreadsheet's count of days."""
    return 20_000 < (to_number(cell) or 0) < 80_000


def _date_from_number(number: float) -> datetime | None:
    if is_day_count(number):
        return datetime(1899, 12, 30) + timedelta(seconds=round(number * 86_400))
    if 1950_00_00 < number < 2200_00_00:
        return datetime.strptime(f"{number:.0f}", "%Y%m%d")
    for ticks_per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / ticks_per_second < 5e9:
            return datetime.fromtimestamp(number / ticks_per_second, UTC)
    return None
