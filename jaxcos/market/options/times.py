"""The dates in a table's columns and in its file's name."""

import contextlib
import re
from collections.abc import Mapping
from datetime import UTC, datetime, time, timedelta
from typing import Any

import numpy as np

from jaxcos.market.cells import dates
from jaxcos.market.cells.column import Cells
from jaxcos.market.tables.names import TIME_FIELDS
from jaxcos.market.tables.table import Table

FRIDAY = 4
_FROM_1900_TO_1904 = timedelta(days=1462)


def given_date(option: str, value: Any, dayfirst: bool | None) -> datetime | None:
    if value is None:
        return None
    if moment := dates.to_date(value, dates.day_comes_first([value], dayfirst)):
        return moment
    raise ValueError(f"{option}= (--{option.replace('_', '-')}) must be a date, not {value!r}")


def date_in_file_name(table: Table, spellings: Mapping[re.Pattern[str], str]) -> datetime | None:
    for pattern, spelling in spellings.items():
        if match := pattern.search(table.file_name):
            with contextlib.suppress(ValueError):
                return datetime.strptime(match[1], spelling)
    return None


def holds_dates(column: Cells) -> bool:
    return any(not dates.to_tenor(cell) and dates.is_date(cell) for cell in column.distinct()[:20])


def day_comes_first(table: Table, own: list[Any], dayfirst: bool | None) -> bool:
    """By the dates' `own` evidence, or else by that of the table's other dates or its vendor."""
    with contextlib.suppress(dates.AmbiguousDates):
        return dates.day_comes_first(own, dayfirst)
    fields = [field for field in ("quote_date", "last_trade", *TIME_FIELDS) if field in table]
    others = [cell for field in fields for cell in table.fields[field].distinct()]
    try:
        return dates.day_comes_first(own + others, dayfirst)
    except dates.AmbiguousDates:
        if table.vendor.month_first:
            return False
        raise


def read_dates(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    column = table.fields[field]
    first = day_comes_first(table, column.distinct(), dayfirst)

    def read(cell: Any) -> datetime | None:
        moment = dates.to_date(cell, first)
        from_1904 = table.counts_from_1904 and dates.is_day_count(cell)
        return moment + _FROM_1900_TO_1904 if moment and from_1904 else moment

    expected = f"a full date (in figures, {'day' if first else 'month'} first or year first)"
    moments = column.parse(read, expected, object)
    if field == "quote_date" and "hour" in table:  # Each row sums up an hour, as it ends.
        hours = zip(moments, np.nan_to_num(table.numbers("hour")) + 1, strict=True)
        moments[:] = [day and day + timedelta(hours=hour, seconds=-1) for day, hour in hours]
    return moments


def ages(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    """The days by which each of a column's dates precedes its latest; NaN where there is none."""
    moments = read_dates(table, field, dayfirst)
    seconds = np.array([instant(moment).timestamp() if moment else np.nan for moment in moments])
    return (np.nanmax(seconds, initial=0) - seconds) / 86_400


def is_timed(moment: datetime) -> bool:
    return moment.time() != time()


def instant(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
