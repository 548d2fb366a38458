"""Reading the dates in a table's columns and in its file's name."""

import contextlib
import re
from collections.abc import Mapping
from datetime import UTC, datetime, time, timedelta

import numpy as np
import pandas as pd

from jaxcos.market.cells import dates
from jaxcos.market.cells.column import Cell, Cells
from jaxcos.market.cells.tenors import to_tenor
from jaxcos.market.tables.table import Table

_FROM_1900_TO_1904 = timedelta(days=1462)  # Between the two origins of a workbook's serial days.
# This many distinct cells tell dates from periods. Trying a cell as a date is slow.
_SAMPLE_SIZE = 20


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
    return any(not to_tenor(cell) and dates.is_date(cell) for cell in sample)


def day_comes_first(table: Table, cells: list[Cell], dayfirst: bool | None) -> bool:
    """Whether the dates in `cells` have the day before the month.

    That is told by `dayfirst`, or else by these dates, the table's other dates or its vendor.
    """
    with contextlib.suppress(dates.AmbiguousDates):
        return dates.day_comes_first(cells, dayfirst)
    if table.dayfirst is not None:
        return table.dayfirst
    try:
        return dates.day_comes_first(cells + table.date_cells(), dayfirst)
    except dates.AmbiguousDates:
        if table.vendor.month_first:
            return False
        raise


def read_dates(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    """The field's column as datetimes, with None for a missing cell."""
    column = table.fields[field]
    if field == "updated":  # A Unix time of 0 stands for never.
        is_never = (column.values == 0) | (column.values == "0")
        column = Cells(column.name, np.where(is_never, "", column.values), column.lines)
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
    codes, distinct = pd.factorize(moments)
    seconds = np.array([*(in_utc(moment).timestamp() for moment in distinct), np.nan])[codes]
    return (np.nanmax(seconds, initial=0) - seconds) / dates.SECONDS_PER_DAY


def has_time_of_day(moment: datetime) -> bool:
    """False at midnight, which is how a date without a time is stored."""
    return moment.time() != time()


def in_utc(moment: datetime) -> datetime:
    """The same instant in UTC. A time without a zone is taken to be in UTC already."""
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
