"""The time of the quotes: as the user gave it, or from a column, the title or the file's name."""

import calendar
from datetime import datetime, timedelta

import numpy as np

from jaxcos.market.cells.dates import to_date
from jaxcos.market.options.times import (
    date_in_file_name,
    day_comes_first,
    has_time_of_day,
    in_utc,
    read_dates,
)
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import FILE_NAME_QUOTE_DATES, TITLE_DATES

# Timestamps this close together are one snapshot of the market, even if they run past midnight.
_MAX_SNAPSHOT_DURATION = timedelta(hours=1)


def choose_day(
    table: Table, given: datetime | None, dayfirst: bool | None, needed: bool
) -> datetime | None:
    """The time of the quotes, or None if nothing tells it. Removes the rows of other days.

    `given` is the user's quote date. `needed` is false if the maturities do not depend on it.
    """
    if "quote_date" not in table:
        if given or not needed:
            return given
        return _date_outside_table(table, dayfirst) or _latest_trade(table, dayfirst)
    written = table.fields["quote_date"].distinct()
    if len(written) == 1 and "hour" not in table:
        # A single date is not parsed unless it matters, so that an ambiguous one raises no error.
        if not needed:
            return given
        if given:
            stamp = to_date(written[0])
            if not (stamp and has_time_of_day(stamp)):
                return given
    stamps = read_dates(table, "quote_date", dayfirst)
    distinct = sorted(set(stamps) - {None}, key=in_utc)
    if not distinct:
        return given
    days = sorted({stamp.date() for stamp in distinct})
    if len(days) > 1 and in_utc(distinct[-1]) - in_utc(distinct[0]) > _MAX_SNAPSHOT_DURATION:
        if given is None or given.date() not in days:
            raise ValueError(
                f"column {table.fields['quote_date'].name!r} has {len(days)} quote dates, from "
                f"{days[0]} to {days[-1]}: pick one of them with quote_date= (--quote-date)"
            )
        day = given.date()
        table.keep_rows(np.array([bool(stamp) and stamp.date() == day for stamp in stamps]))
        distinct = [stamp for stamp in distinct if stamp.date() == day]
    # A given date without a time only picks one of the table's days, which keeps its latest time.
    if given and (has_time_of_day(given) or given.date() not in days):
        return given
    return distinct[-1]


def _date_outside_table(table: Table, dayfirst: bool | None) -> datetime | None:
    """The quote date in the title, or else in the file's name."""
    matches = (pattern.search(table.title) for pattern in TITLE_DATES)
    if match := next(filter(None, matches), None):
        stamp = to_date(match[1], day_comes_first(table, [match[1]], dayfirst))
    elif stamp := date_in_file_name(table, FILE_NAME_QUOTE_DATES):
        table.notes.append("The quote date comes from the file's name.")
    if stamp and table.vendor.dated_by_download and stamp.weekday() > calendar.FRIDAY:
        table.notes.append(f"The file is stamped on a {stamp:%A}: its quotes are Friday's.")
        stamp -= timedelta(days=stamp.weekday() - calendar.FRIDAY)
    return stamp


def _latest_trade(table: Table, dayfirst: bool | None) -> datetime | None:
    """The latest date in the field "traded", which is Barchart's column of last trades."""
    if "traded" not in table:
        return None
    try:
        days = set(read_dates(table, "traded", dayfirst)) - {None}
    except ValueError:
        # Trades of the quote date itself show only a time, so the latest date would be too early.
        return None
    if days:
        table.notes.append(
            f"The quote date is that of the latest trade in {table.column_names('traded')}."
        )
    return max(days, key=in_utc, default=None)
