"""Each option's expiry, and its time to expiry in years (Actual/365)."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from jaxcos.market.cells.column import Cells
from jaxcos.market.cells.dates import YEARS_PER, AmbiguousDates, has_unknown_zone, to_tenor
from jaxcos.market.cells.numbers import to_number
from jaxcos.market.options.times import (
    FRIDAY,
    date_in_file_name,
    holds_dates,
    instant,
    is_timed,
    read_dates,
)
from jaxcos.market.tables.names import COLUMNS, TIME_FIELDS
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import NAMED_EXPIRIES

# Until then US monthly options expired on the Saturday after their last day, the third Friday.
_LAST_SATURDAY_EXPIRY = date(2015, 2, 1)


def add_expiry(table: Table, given: datetime | None) -> None:
    """Gives a table without expiries the one that the user or the file's name tells."""
    if any(field in table for field in (*TIME_FIELDS, "symbol")) or not table.fields:
        return
    if not given and (given := date_in_file_name(table, NAMED_EXPIRIES)):
        table.notes.append(f"The expiry, {given:%Y-%m-%d}, comes from the file's name.")
    if given:
        lines = next(iter(table.fields.values())).lines
        table.fields["expiry"] = Cells("expiry", np.full(len(lines), given, object), lines)


def has_expiry_dates(table: Table) -> bool:
    return "symbol" in table or bool(_dated(table))


def choose_expiry(table: Table, wanted: datetime, dayfirst: bool | None) -> None:
    """Rows of other expiries leave the table."""
    if not has_expiry_dates(table):
        raise ValueError(
            f"expiry= (--expiry) is a date, but {table.names(*TIME_FIELDS)} holds none: omit it"
        )
    days = np.array([expiry and expiry.date() for expiry in _expiries(table, dayfirst)])
    if wanted.date() not in days:
        listed = ", ".join(map(str, sorted(set(days) - {None})))
        raise ValueError(
            f"expiry= (--expiry) is {wanted:%Y-%m-%d}, but the table has {listed:.500}"
        )
    table.keep(days == wanted.date())


def read_maturities(table: Table, now: datetime | None, dayfirst: bool | None) -> np.ndarray | None:
    """Years to each expiry, or None for want of a quote date."""
    if now is not None and has_expiry_dates(table):
        return _years_between(now, _expiries(table, dayfirst), table.notes)
    periods = [field for field in TIME_FIELDS if field in table and field not in _dated(table)]
    for field in periods:
        if (years := _years(table, field)) is not None:
            return years
    if has_expiry_dates(table):
        return None
    raise ValueError(
        f"the times to expiry in {table.names(periods[0])} run to "
        f"{np.nanmax(table.numbers(periods[0])):g}, and could be days, months or years: label them "
        f"like 30D, 6M and 1Y, or give the column as 'days' or as 'maturity' (years) in {COLUMNS}"
    )


def _dated(table: Table) -> list[str]:
    return [field for field in TIME_FIELDS if field in table and holds_dates(table.fields[field])]


def _expiries(table: Table, dayfirst: bool | None) -> np.ndarray:
    """A column's dates, checked against the symbols', which are the exchange's own."""
    dated = _dated(table)
    if "symbol" not in table:
        return read_dates(table, dated[0], dayfirst)
    in_symbols = table.fields["symbol_expiry"].values
    try:
        written = read_dates(table, dated[0], dayfirst) if dated else in_symbols
    except AmbiguousDates:
        return in_symbols
    pairs = [*zip(written, in_symbols, strict=True)]
    gaps = {pair: gap for pair in dict.fromkeys(pairs) if (gap := _days_apart(*pair))}
    if not gaps:
        return written
    one, other = worst = max(gaps, key=gaps.__getitem__)
    found = f"Column {table.names(dated[0])} has {one:%Y-%m-%d} where a symbol has {other:%Y-%m-%d}"
    if dated[0] in table.chosen:
        table.notes.append(f"{found}: the column was used.")
        return written
    # A day's difference is the usual trace of a time zone.
    (table.notes if gaps[worst] == 1 else table.doubts).append(
        f"{found}: the symbols were used. To use the column, give it as 'expiry' in {COLUMNS}."
    )
    return np.array([pair[1] if pair in gaps else pair[0] for pair in pairs])


def _days_apart(written: datetime | None, in_symbol: datetime | None) -> int:
    if written is None or in_symbol is None:
        return 0
    one, other = (day.toordinal() - _is_old_saturday(day) for day in (written, in_symbol))
    return abs(one - other)


def _years(table: Table, field: str) -> np.ndarray | None:
    """A column of tenors or numbers in years, or None if its unit is in doubt."""
    column = table.fields[field]
    named = re.search(r"day|dte|week|month|year", column.name.lower())
    unit = "d" if field == "days" else named[0][0] if named else "y"
    numbers = [to_number(cell, table.decimal) for cell in column.distinct()]
    if bare := [number for number in numbers if number is not None]:
        whole = all(number % 1 == 0 for number in bare)
        if not (named or field == "days" or field in table.chosen):
            if max(bare) > (10 if whole else 30):
                return None
            if whole:
                table.notes.append(f"The numbers in {column.name!r} were taken to be years.")

    def read(cell: Any) -> float | None:
        number = to_number(cell, table.decimal)
        return to_tenor(cell) if number is None else number * YEARS_PER[unit]

    return column.parse(read, "a time to expiry, such as 0.25, 3M or a full date")


def _years_between(now: datetime, expiries: np.ndarray, notes: list[str]) -> np.ndarray:
    distinct = set(expiries) - {None}
    if is_timed(now) and any(map(is_timed, distinct)):
        notes.append(f"Maturities are Actual/365 from {now:%Y-%m-%d %H:%M %Z}".strip(" ?") + ".")
        moments = _instants({now, *distinct}, notes)
        days = {e: (moments[e] - moments[now]) / timedelta(days=1) for e in distinct}
    else:
        notes.append(f"Maturities are whole days from {now:%Y-%m-%d}, over 365.")
        days = {e: (e.date() - now.date()).days - _is_old_saturday(e) for e in distinct}
        if any(map(_is_old_saturday, distinct)):
            notes.append("Monthly expiries dated Saturday were counted to the Friday before.")
    return np.array([days.get(expiry, np.nan) for expiry in expiries]) / 365


def _instants(moments: set[datetime], notes: list[str]) -> dict[datetime, datetime]:
    """A time without a zone takes the one that the others name, such as EST, or else UTC."""
    zoned = [moment for moment in moments if moment.tzinfo]
    names = {str(moment.tzname()) for moment in zoned}
    if len(names) > 1 and (unknown := next(filter(has_unknown_zone, zoned), None)):
        raise ValueError(
            f"the time zone {str(unknown.tzname())[:-1]!r} is ambiguous or unknown: write an "
            "offset such as -06:00 in its place, or pass quote_date= (--quote-date) with one"
        )
    is_local = zoned and not any(name.startswith("UTC") for name in names)
    zone = min(zoned).tzinfo if is_local else UTC
    if 0 < len(zoned) < len(moments):
        notes.append(f"Times without a zone were taken as {str(zone).rstrip('?')}.")
    return {moment: instant(moment.replace(tzinfo=moment.tzinfo or zone)) for moment in moments}


def _is_old_saturday(expiry: datetime) -> bool:
    after_third_friday = expiry.weekday() == FRIDAY + 1 and 16 <= expiry.day <= 22
    return after_third_friday and expiry.date() < _LAST_SATURDAY_EXPIRY
