"""Each option's expiry, and its time to expiry in years (Actual/365)."""

import calendar
import re
from datetime import UTC, date, datetime, timedelta

import numpy as np

from jaxcos.market.cells.column import Cell
from jaxcos.market.cells.dates import AmbiguousDates, date_in_text, has_unknown_zone, to_date
from jaxcos.market.cells.numbers import to_number
from jaxcos.market.cells.tenors import YEARS_PER, to_tenor
from jaxcos.market.options.times import (
    date_in_file_name,
    has_time_of_day,
    holds_dates,
    in_utc,
    read_dates,
)
from jaxcos.market.quotes import Snapshot
from jaxcos.market.tables.names import COLUMNS_OPTION, TIME_FIELDS
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import FILE_NAME_EXPIRIES, TITLE_EXPIRY

# Until this date, US monthly options expired on the Saturday after their last trading day, which is
# the third Friday of the month.
_END_OF_SATURDAY_EXPIRIES = date(2015, 2, 1)
# Times without a unit are taken as years up to these sizes. Whole numbers have the lower limit,
# because they may well count days or months.
_MAX_WHOLE_YEARS = 10
_MAX_FRACTIONAL_YEARS = 30


def add_expiries(tables: list[Table], given: datetime | None) -> None:
    """Gives each table without expiries a column of the `given` one, or of one that it states.

    Where one of several sheets states the `given` expiry, each keeps its own, so that it is picked.
    """
    lacking = [table for table in tables if table.fields and not table.has_expiries]
    stated = [_expiry_outside_table(table) for table in lacking]
    readings = (to_date(cell, dayfirst) for cell, _ in stated if cell for dayfirst in (False, True))
    overrides = given and not (len(lacking) > 1 and given in readings)
    for table, (expiry, place) in zip(lacking, stated, strict=True):
        if overrides:
            table.add_field("expiry", given)
        elif expiry:
            table.add_field("expiry", expiry)
            table.notes.append(f"The expiry, {expiry}, comes from {place}.")


def _expiry_outside_table(table: Table) -> tuple[str | None, str]:
    """The expiry in the title or in a name, if any, and which of those has it."""
    if expiry := date_in_file_name(table, FILE_NAME_EXPIRIES):
        return f"{expiry:%Y-%m-%d}", "the file's name"
    if match := TITLE_EXPIRY.search(table.title):
        return date_in_text(match[1]), "the title"
    return date_in_text(table.sheet_name or ""), "the sheet's name"


def has_expiry_dates(table: Table) -> bool:
    """Whether the expiries are given as dates, which need a quote date, and not only as periods."""
    return "symbol" in table or bool(_date_fields(table))


def choose_expiry(table: Table, wanted: datetime, dayfirst: bool | None) -> None:
    """Keeps the rows that expire on the `wanted` day."""
    if not has_expiry_dates(table):
        raise ValueError(
            f"expiry= (--expiry) is a date, but {table.column_names(*TIME_FIELDS)} holds none: "
            "omit it"
        )
    days = np.array(
        [expiry.date() if expiry else None for expiry in read_expiries(table, dayfirst)]
    )
    if wanted.date() not in days:
        listed = ", ".join(map(str, sorted(set(days) - {None})))
        raise ValueError(
            f"expiry= (--expiry) is {wanted:%Y-%m-%d}, but the table has {listed:.500}"
        )
    table.keep_rows(days == wanted.date())


def read_maturities(
    table: Table, quote_time: datetime | None, dayfirst: bool | None
) -> np.ndarray | None:
    """The years to each row's expiry, or None if they would need a quote date and there is none.

    Also sets the table's `snapshot`.
    """
    table.snapshot = Snapshot(quote_time.date()) if quote_time else None
    if quote_time is not None and has_expiry_dates(table):
        return _years_between(quote_time, read_expiries(table, dayfirst), table)
    date_fields = _date_fields(table)
    period_fields = [field for field in TIME_FIELDS if field in table and field not in date_fields]
    for field in period_fields:
        years = _periods_in_years(table, field)
        if years is not None:
            return years
    if has_expiry_dates(table):
        return None
    field = period_fields[0]
    raise ValueError(
        f"the times to expiry in {table.column_names(field)} run to "
        f"{np.nanmax(table.numbers(field)):g}, and could be days, months or years: label them like "
        f"30D, 6M and 1Y, or give the column as 'days' or as 'maturity' (years) in {COLUMNS_OPTION}"
    )


def _date_fields(table: Table) -> list[str]:
    """Those of the fields expiry, maturity and days whose columns hold dates."""
    return [field for field in TIME_FIELDS if field in table and holds_dates(table.fields[field])]


def read_expiries(table: Table, dayfirst: bool | None) -> np.ndarray:
    """Each row's expiry date, or None.

    Where a column and the symbols disagree, the symbols are used, since the exchange wrote them.
    """
    date_fields = _date_fields(table)
    if "symbol" not in table:
        return read_dates(table, date_fields[0], dayfirst)
    in_symbols = table.fields["symbol_expiry"].values
    if not date_fields:
        return in_symbols
    field = date_fields[0]
    try:
        in_column = read_dates(table, field, dayfirst)
    except AmbiguousDates:
        return in_symbols
    pairs = list(zip(in_column, in_symbols, strict=True))
    gaps = {pair: gap for pair in dict.fromkeys(pairs) if (gap := _days_apart(*pair))}
    if not gaps:
        return in_column
    column_date, symbol_date = max(gaps, key=gaps.__getitem__)
    finding = (
        f"Column {table.column_names(field)} has {column_date:%Y-%m-%d} where a symbol has "
        f"{symbol_date:%Y-%m-%d}"
    )
    if field in table.user_fields:
        table.notes.append(f"{finding}: the column was used.")
        return in_column
    table.report(
        f"{finding}: the symbols were used. To use the column, give it as 'expiry' in "
        f"{COLUMNS_OPTION}.",
        warn=max(gaps.values()) > 1,  # A difference of one day usually comes from a time zone.
    )
    return np.array([symbol if (column, symbol) in gaps else column for column, symbol in pairs])


def _days_apart(one: datetime | None, other: datetime | None) -> int:
    """The days between two expiries, or 0 if either is missing."""
    if one is None or other is None:
        return 0
    return abs((last_trading_day(one) - last_trading_day(other)).days)


def _periods_in_years(table: Table, field: str) -> np.ndarray | None:
    """A column of tenors or numbers in years, or None if the unit of the numbers is unclear."""
    column = table.fields[field]
    unit_in_name = re.search(r"day|dte|week|month|year", column.name.lower())
    if field == "days":
        unit = "d"
    elif unit_in_name:
        unit = unit_in_name.group()[0]
    else:
        unit = "y"
    is_unit_known = field == "days" or unit_in_name or field in table.user_fields
    parsed = [to_number(cell, table.decimal) for cell in column.distinct()]
    numbers = [number for number in parsed if number is not None]
    if numbers and not is_unit_known:
        are_whole = all(number % 1 == 0 for number in numbers)
        if max(numbers) > (_MAX_WHOLE_YEARS if are_whole else _MAX_FRACTIONAL_YEARS):
            return None
        if are_whole:
            table.notes.append(f"The numbers in {column.name!r} were taken to be years.")

    def read(cell: Cell) -> float | None:
        number = to_number(cell, table.decimal)
        return to_tenor(cell) if number is None else number * YEARS_PER[unit]

    return column.parse(read, "a time to expiry, such as 0.25, 3M or a full date")


def _years_between(start: datetime, expiries: np.ndarray, table: Table) -> np.ndarray:
    """The exact intervals if both ends have a time of day, and otherwise whole days, over 365."""
    distinct, notes = set(expiries) - {None}, table.notes
    if has_time_of_day(start) and any(map(has_time_of_day, distinct)):
        written = f"{start:%Y-%m-%d %H:%M %Z}".strip(" ?")  # An unknown zone's name ends in "?".
        notes.append(f"Maturities are Actual/365 from {written}.")
        zoned = _with_zones({start, *distinct}, notes)
        utc = {moment: in_utc(each) for moment, each in zoned.items()}
        zone = min(zoned[expiry] for expiry in distinct).tzinfo
        table.snapshot = Snapshot(start.date(), utc[start].astimezone(zone))
        days = {expiry: (utc[expiry] - utc[start]) / timedelta(days=1) for expiry in distinct}
    else:
        notes.append(f"Maturities are whole days from {start:%Y-%m-%d}, over 365.")
        days = {expiry: (last_trading_day(expiry) - start.date()).days for expiry in distinct}
        if any(map(_is_saturday_expiry, distinct)):
            notes.append("Monthly expiries dated Saturday were counted to the Friday before.")
    return np.array([days.get(expiry, np.nan) for expiry in expiries]) / 365


def _with_zones(moments: set[datetime], notes: list[str]) -> dict[datetime, datetime]:
    """Each time with a zone. One that has none takes the one that the others name, or else UTC."""
    zoned = [moment for moment in moments if moment.tzinfo]
    names = {str(moment.tzname()) for moment in zoned}
    unknown = next(filter(has_unknown_zone, zoned), None)
    if unknown and len(names) > 1:
        raise ValueError(
            f"the time zone {str(unknown.tzname())[:-1]!r} is ambiguous or unknown: write an "
            "offset such as -06:00 in its place, or pass quote_date= (--quote-date) with one"
        )
    is_local = zoned and not any(name.startswith("UTC") for name in names)
    zone = min(zoned).tzinfo if is_local else UTC
    if 0 < len(zoned) < len(moments):
        notes.append(f"Times without a zone were taken as {str(zone).rstrip('?')}.")
    return {moment: moment.replace(tzinfo=moment.tzinfo or zone) for moment in moments}


def last_trading_day(expiry: datetime) -> date:
    return expiry.date() - timedelta(days=1) if _is_saturday_expiry(expiry) else expiry.date()


def _is_saturday_expiry(expiry: datetime) -> bool:
    """Whether the date is the Saturday after a third Friday, while US options expired on those."""
    follows_third_friday = expiry.weekday() == calendar.SATURDAY and 16 <= expiry.day <= 22
    return follows_third_friday and expiry.date() < _END_OF_SATURDAY_EXPIRIES
