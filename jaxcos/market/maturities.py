"""The quote date, and each option's time to expiry in years (Actual/365)."""

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

from jaxcos.market import cells
from jaxcos.market.cells import YEARS_PER, AmbiguousDates, Cells
from jaxcos.market.layouts import TITLE_DATES
from jaxcos.market.table import TIME_FIELDS, Table

# Until then US monthly options expired on the Saturday after their last day, the third Friday.
_LAST_SATURDAY_EXPIRY = date(2015, 2, 1)
_FRIDAY = 4


def choose_day(table: Table, quote_date: Any, dayfirst: bool | None) -> datetime | None:
    """The time of the quotes, if anything tells it. Rows of other days leave the table."""
    given = None
    if quote_date is not None:
        given = cells.to_date(quote_date, cells.day_comes_first([quote_date], dayfirst))
        if given is None:
            raise ValueError(f"quote_date= (--quote-date) must be a date, not {quote_date!r}")
    if "quote_date" not in table:
        return given or _from_title(table, dayfirst)
    written = table.fields["quote_date"].distinct()
    if len(written) == 1:  # One date need not be read if it is overridden or has no use.
        has_dates = any(_holds_dates(table.fields[f]) for f in TIME_FIELDS if f in table)
        if not has_dates and "symbol" not in table:
            return given
        if given and not ((stamp := cells.to_date(written[0])) and _is_timed(stamp)):
            return given
    stamps = _dates(table, table.fields["quote_date"], dayfirst)
    distinct = sorted(set(stamps) - {None}, key=_instant)
    if not distinct:
        return given
    days = sorted({stamp.date() for stamp in distinct})
    # One snapshot may run past midnight.
    if len(days) > 1 and _instant(distinct[-1]) - _instant(distinct[0]) > timedelta(hours=1):
        if given is None or given.date() not in days:
            raise ValueError(
                f"column {table.fields['quote_date'].name!r} has {len(days)} quote dates, from "
                f"{days[0]} to {days[-1]}: pick one of them with quote_date= (--quote-date)"
            )
        table.keep(np.array([bool(stamp) and stamp.date() == given.date() for stamp in stamps]))
        distinct = [stamp for stamp in distinct if stamp.date() == given.date()]
    return given if given and (_is_timed(given) or given.date() not in days) else distinct[-1]


def read_maturities(
    table: Table, now: datetime | None, dayfirst: bool | None, expiries: np.ndarray | None
) -> np.ndarray | None:
    """Years to each expiry, or None for want of a quote date. `expiries` are the symbols'."""
    columns = {field: table.fields[field] for field in TIME_FIELDS if field in table}
    dated = [field for field in columns if _holds_dates(columns[field])]
    periods = [field for field in columns if field not in dated]
    if now is not None and dated:
        try:
            expiries = _dates(table, columns[dated[0]], dayfirst)
        except AmbiguousDates:
            if expiries is None:
                raise
    if now is not None and expiries is not None:
        return _years_between(now, expiries, table.notes)
    for field in periods:
        if (years := _years(table, field)) is not None:
            return years
    if dated or expiries is not None:
        return None
    column = columns[periods[0]]
    raise ValueError(
        f"the times to expiry in {column.name!r} run to {np.nanmax(table.numbers(periods[0])):g}, "
        "and could be days, months or years: label them like 30D, 6M and 1Y, or give the column "
        "as 'days' or as 'maturity' (years) in columns= (--columns)"
    )


def ages(table: Table, field: str, dayfirst: bool | None) -> np.ndarray:
    """The days by which each of a column's dates precedes its latest; NaN where there is none."""
    moments = _dates(table, table.fields[field], dayfirst)
    seconds = np.array([_instant(moment).timestamp() if moment else np.nan for moment in moments])
    return (np.nanmax(seconds, initial=0) - seconds) / 86_400


def _from_title(table: Table, dayfirst: bool | None) -> datetime | None:
    for pattern in TITLE_DATES:
        if match := pattern.search(table.title):
            stamp = cells.to_date(match[1], _day_comes_first(table, [match[1]], dayfirst))
            if stamp and table.layout.download_stamp and stamp.weekday() > _FRIDAY:
                table.notes.append(f"The file is stamped on a {stamp:%A}: its quotes are Friday's.")
                stamp -= timedelta(days=stamp.weekday() - _FRIDAY)
            return stamp
    return None


def _holds_dates(column: Cells) -> bool:
    return any(not cells.to_tenor(cell) and cells.is_date(cell) for cell in column.distinct()[:20])


def _day_comes_first(table: Table, own: list[Any], dayfirst: bool | None) -> bool:
    """By the dates' `own` evidence, or else by that of the table's other dates."""
    try:
        return cells.day_comes_first(own, dayfirst)
    except AmbiguousDates:
        fields = [field for field in ("quote_date", "last_trade", *TIME_FIELDS) if field in table]
        others = [cell for field in fields for cell in table.fields[field].distinct()]
        return cells.day_comes_first(own + others, dayfirst)


def _dates(table: Table, column: Cells, dayfirst: bool | None) -> np.ndarray:
    first = _day_comes_first(table, column.distinct(), dayfirst)
    expected = f"a full date (in figures, {'day' if first else 'month'} first or year first)"
    return column.parse(lambda cell: cells.to_date(cell, first), expected, object)


def _years(table: Table, field: str) -> np.ndarray | None:
    """A column of tenors or numbers in years, or None if its unit is in doubt."""
    column = table.fields[field]
    named = re.search(r"day|dte|week|month|year", column.name.lower())
    unit = "d" if field == "days" else named[0][0] if named else "y"
    numbers = [cells.to_number(cell, table.decimal) for cell in column.distinct()]
    if bare := [number for number in numbers if number is not None]:
        whole = all(number % 1 == 0 for number in bare)
        if not (named or field == "days" or field in table.chosen):
            if max(bare) > (10 if whole else 30):
                return None
            if whole:
                table.notes.append(f"The numbers in {column.name!r} were taken to be years.")

    def read(cell: Any) -> float | None:
        number = cells.to_number(cell, table.decimal)
        return cells.to_tenor(cell) if number is None else number * YEARS_PER[unit]

    return column.parse(read, "a time to expiry, such as 0.25, 3M or a full date")


def _years_between(now: datetime, expiries: np.ndarray, notes: list[str]) -> np.ndarray:
    distinct = set(expiries) - {None}
    if _is_timed(now) and any(map(_is_timed, distinct)):
        notes.append(f"Maturities are Actual/365 from {now:%Y-%m-%d %H:%M %Z}".strip() + ".")
        days = {e: (_instant(e) - _instant(now)) / timedelta(days=1) for e in distinct}
    else:
        notes.append(f"Maturities are whole days from {now:%Y-%m-%d}, over 365.")
        days = {e: (e.date() - now.date()).days - _is_old_saturday(e) for e in distinct}
        if any(map(_is_old_saturday, distinct)):
            notes.append("Monthly expiries dated Saturday were counted to the Friday before.")
    return np.array([days.get(expiry, np.nan) for expiry in expiries]) / 365


def _is_old_saturday(expiry: datetime) -> bool:
    after_third_friday = expiry.weekday() == _FRIDAY + 1 and 16 <= expiry.day <= 22
    return after_third_friday and expiry.date() < _LAST_SATURDAY_EXPIRY


def _is_timed(moment: datetime) -> bool:
    return moment.time() != time()


def _instant(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
