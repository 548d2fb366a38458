"""Reading the dates in a table's columns, in its file's name and in the user's arguments."""

import contextlib
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from jaxcos.market.cells import dates
from jaxcos.market.cells.column import Cell, Cells
from jaxcos.market.tables.names import TIME_FIELDS
from jaxcos.market.tables.table import Table

_FROM_1900_TO_1904 = timedelta(days=1462)  # Between the two origins of a workbook's serial days.
# This many distinct cells tell dates from periods. Trying a cell as a date is slow.
_SAMPLE_SIZE = 20


def given_date(option: str, value: str | date | None, dayfirst: bool | None) -> datetime | None:
    """The date that the user passed as the keyword `option`, if any."""
    if value is None:
        return None
    if moment := dates.to_date(value, dates.day_comes_first([value], dayfirst)):
        return moment
    raise ValueError(f"{option}= (--{option.replace('_', '-')}) must be a date, not {value!r}")


def date_in_file_name(table: Table, formats: Mapping[re.Pattern[str], str]) -> datetime | None:
    """The first date that one of the patterns captures, parsed by that pattern's format."""
    for pattern, date_format in formats.items():
        if match := pattern.search(table.file_name):
            with contextlib.suppress(ValueError):
                return datetime.strptime(match[1], date_format)
    return None


def holds_dates(column: Cells) -> bool:
    """Whether the column has dates, as against tenors or numbers of days or years."""
    sample = column.distinct()[:_SAMPLE_SIZE]
    return any(not dates.to_tenor(cell) and dates.is_date(cell) for cell in sample)


def day_comes_first(table: Table, cells: list[Cell], dayfirst: bool | None) -> bool:
    """Whether the dates in `cells` have the day before the month.

    That is told by `dayfirst`, or else by these dates, the table's other dates or its vendor.
    """
    with contextlib.suppress(dates.AmbiguousDates):
        return dates.day_comes_first(cells, dayfirst)
    fields = [field for field in ("quote_date", "last_trade", *TIME_FIELDS) if field in table]
    others = [cell for field in fields for cell in table.fields[field].distinct()]
    try:
        return dates.day_comes_first(cells + others, dayfirst)
    except dates.AmbiguousDates:
        if table.vendor.month_first:
            return False
        raise


def read_dates(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    """The field's column as datetimes, with None for a missing cell."""
    column = table.fields[field]
    is_day_first = day_comes_first(table, column.distinct(), dayfirst)

    def read(cell: Cell) -> datetime | None:
        moment = dates.to_date(cell, is_day_first)
        from_1904 = table.counts_from_1904 and dates.is_serial_day(cell)
        return moment + _FROM_1900_TO_1904 if moment and from_1904 else moment

    expected = f"a full date (in figures, {'day' if is_day_first else 'month'} first or year first)"
    moments = column.parse(read, expected, object)
    if field == "quote_date" and "hour" in table:
        # Each row of Binance's hourly summary has the quotes at the last second of its hour.
        hours = np.nan_to_num(table.numbers("hour"))
        moments[:] = [
            day + timedelta(hours=hour + 1, seconds=-1) if day else None
            for day, hour in zip(moments, hours, strict=True)
        ]
    return moments


def days_before_latest(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    """The days by which each date precedes the latest in its column, or NaN for a missing one."""
    moments = read_dates(table, field, dayfirst)
    seconds = np.array([in_utc(moment).timestamp() if moment else np.nan for moment in moments])
    return (np.nanmax(seconds, initial=0) - seconds) / dates.SECONDS_PER_DAY


def has_time_of_day(moment: datetime) -> bool:
    """False at midnight, which is how a date without a time is stored."""
    return moment.time() != time()


def in_utc(moment: datetime) -> datetime:
    """The same instant in UTC. A time without a zone is taken to be in UTC already."""
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
