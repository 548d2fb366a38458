"""The time of the quotes, from wherever a table states it, and the rows of each of its days."""

import calendar
import contextlib
import functools
from collections import Counter
from collections.abc import Callable
from datetime import datetime, time, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcos.market.cells.dates import date_in_text, is_serial_day, to_date
from jaxcos.market.options.maturities import has_expiry_dates, last_trading_day, read_expiries
from jaxcos.market.options.times import (
    date_in_file_name,
    day_comes_first,
    holds_dates,
    in_utc,
    read_dates,
)
from jaxcos.market.tables.names import TIME_FIELDS
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import FILE_NAME_QUOTE_DATES, TITLE_DATES

# Timestamps this close together are one snapshot of the market, even if they run past midnight.
_MAX_SNAPSHOT_DURATION = timedelta(hours=1)
# In two snapshots nearly half of the rows repeat an option. In one, only a second series does.
_MIN_SHARE_REPEATED = 0.25


class DatedTable(NamedTuple):
    """The rows of one day."""

    table: Table
    time: datetime | None  # The latest that the table states for the day.
    note: str = ""  # Where the time comes from, or why the table gives none.
    problem: str = ""  # Why a stated time could not be read.


def split_days(table: Table, dayfirst: bool | None, uses_file_name: bool) -> list[DatedTable]:
    """The table's rows by quote date, or all of them without a time if nothing tells it.

    A date anywhere in the file's name is the last resort, if `uses_file_name`.
    """
    in_names = functools.partial(_from_names, uses_file_name=uses_file_name)
    sources: list[Callable[[Table, bool | None], list[DatedTable] | None]]
    sources = [_from_column, _from_title, _from_updates, _from_days, _from_trades, in_names]
    for source in sources:
        try:
            if days := source(table, dayfirst):
                return days
        except ValueError as error:
            # One date that cannot be read does no harm if the user gives another or none is needed.
            if source is _from_column and len(table.fields["quote_date"].distinct()) > 1:
                raise
            return [DatedTable(table, None, problem=str(error))]
    return [DatedTable(table, None)]


def _from_column(table: Table, dayfirst: bool | None) -> list[DatedTable] | None:
    if "quote_date" not in table:
        return None
    return _by_day(table, read_dates(table, "quote_date", dayfirst), dayfirst)


def _by_day(
    table: Table, stamps: np.ndarray, dayfirst: bool | None, note: str = ""
) -> list[DatedTable] | None:
    """The table split by the days of `stamps`, which has a datetime or None for each row."""
    codes, distinct = pd.factorize(stamps)
    in_order = sorted(distinct, key=in_utc)
    if not in_order:
        return None
    latest = {stamp.date(): stamp for stamp in in_order}
    if len(latest) == 1 or in_utc(in_order[-1]) - in_utc(in_order[0]) <= _MAX_SNAPSHOT_DURATION:
        return [DatedTable(table, in_order[-1], note)]
    # One day's dates may not show whether the day comes first, where the whole table's do.
    with contextlib.suppress(ValueError):
        table.dayfirst = day_comes_first(table, table.date_cells(), dayfirst)
    ordinals = np.array([*(stamp.toordinal() for stamp in distinct), 0])[codes]
    rows_of = pd.Series(ordinals).groupby(ordinals).indices
    undated = len(rows_of.get(0, ()))
    days = []
    for day, stamp in latest.items():
        part = table.copy(np.asarray(rows_of[day.toordinal()]))
        if undated:
            message = f"{undated} of {len(table)} rows have no quote date, and were left out."
            part.report(message, warn=undated > len(part))
        days.append(DatedTable(part, stamp, note))
    return days


def _from_title(table: Table, dayfirst: bool | None) -> list[DatedTable] | None:
    """The quote date in the title, or else where a vendor puts it in the file's name."""
    note = ""
    matches = (pattern.search(table.title) for pattern in TITLE_DATES)
    if match := next(filter(None, matches), None):
        stamp = to_date(match[1], day_comes_first(table, [match[1]], dayfirst))
    else:
        stamp = date_in_file_name(table, FILE_NAME_QUOTE_DATES)
        note = "The quote date comes from the file's name."
    if stamp and table.vendor.dated_by_download and stamp.weekday() > calendar.FRIDAY:
        note = f"{note} The file is stamped on a {stamp:%A}: its quotes are Friday's.".strip()
        stamp -= timedelta(days=stamp.weekday() - calendar.FRIDAY)
    return [DatedTable(table, stamp, note)] if stamp else None


def _from_updates(table: Table, dayfirst: bool | None) -> list[DatedTable] | None:
    """The times of the quotes' last updates, which are several snapshots only if options repeat."""
    stamps = _readable_dates(table, "updated", dayfirst)
    # A number of the size of a spreadsheet's day is here more likely a time, such as 34200 seconds.
    if not any(stamps) or is_serial_day(table.fields["updated"].distinct()[0]):
        return None
    note = f"The time of the quotes is the latest in {table.column_names('updated')}."
    keys = [field for field in ("symbol", "strike", "type", *TIME_FIELDS) if field in table]
    options = pd.DataFrame({field: table.fields[field].values for field in keys})
    if options.duplicated().mean() > _MIN_SHARE_REPEATED:
        table.fields["quote_date"] = table.fields["updated"]
        return _by_day(table, stamps, dayfirst, note)
    known = [stamp for stamp in stamps if stamp]
    latest = max(set(known), key=in_utc)
    # Quotes are renewed daily, so most of a snapshot's are under a day old.
    recent = sum(in_utc(latest) - in_utc(stamp) < timedelta(days=1) for stamp in known)
    return [DatedTable(table, latest, note)] if recent > len(known) / 2 else None


def _from_days(table: Table, dayfirst: bool | None) -> list[DatedTable] | None:
    """Each expiry less its whole days to run, if these agree or show a history."""
    if "days" not in table or not has_expiry_dates(table) or holds_dates(table.fields["days"]):
        return None
    try:
        pairs = [*zip(read_expiries(table.copy(), dayfirst), table.numbers("days"), strict=True)]
        known = {(expiry, days) for expiry, days in pairs if expiry and np.isfinite(days)}
        starts = {
            (expiry, days): datetime.combine(last_trading_day(expiry), time()) - timedelta(days)
            for expiry, days in known
        }
    except (ValueError, OverflowError):
        return None
    if any(days % 1 for _, days in known):
        return None
    source = f"the expiry less {table.column_names('days')}"
    # In a history most expiries have several counts of days. Two series give that to only a few.
    counts = Counter(expiry for expiry, _ in known)
    is_history = sum(count > 1 for count in counts.values()) > len(counts) / 2
    if len(set(starts.values())) > 1 and not is_history:
        if max(starts.values()) - min(starts.values()) <= timedelta(days=1):
            return None  # The days were rounded from hours, and serve as they are.
        note = (
            f"The quote date, as {source}, runs from {min(starts.values()):%Y-%m-%d} to "
            f"{max(starts.values()):%Y-%m-%d}. The days were taken as calendar days: if they are "
            "trading days, pass quote_date= (--quote-date)."
        )
        return [DatedTable(table, None, note)]
    stamps = np.array([starts.get(pair) for pair in pairs], object)
    return _by_day(table, stamps, dayfirst, f"The quote date is {source}.")


def _from_trades(table: Table, dayfirst: bool | None) -> list[DatedTable] | None:
    """The latest date in the field "traded", which is Barchart's column of last trades."""
    # Trades of the quote date itself show only a time. The column is then unreadable, as it should
    # be, since its latest date would be too early.
    days = set(_readable_dates(table, "traded", dayfirst)) - {None}
    note = f"The quote date is that of the latest trade in {table.column_names('traded')}."
    return [DatedTable(table, max(days, key=in_utc), note)] if days else None


def _from_names(
    table: Table, dayfirst: bool | None, uses_file_name: bool
) -> list[DatedTable] | None:
    """A date in the name of the sheet or the file, unless it is too late to be a quote date."""
    names = {"sheet": table.sheet_name or "", "file": table.file_name if uses_file_name else ""}
    for kind, name in names.items():
        text = date_in_text(name)
        if not (text and (stamp := to_date(text, day_comes_first(table, [text], dayfirst)))):
            continue
        expiries = set(read_expiries(table.copy(), dayfirst)) if has_expiry_dates(table) else None
        if expiries is None or any(e and last_trading_day(e) > stamp.date() for e in expiries):
            return [DatedTable(table, stamp, f"The quote date comes from the {kind}'s name.")]
    return None


def _readable_dates(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    """The dates of a column that need not hold any: none if it is missing or unreadable."""
    if field in table:
        with contextlib.suppress(ValueError):
            return read_dates(table, field, dayfirst)
    return np.array([], object)
