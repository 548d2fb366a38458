"""The stages of the reader in their order: from a source to its days, and from a day to quotes."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import TypeAlias

from jaxcos.market.arguments import Arguments
from jaxcos.market.chain.pipeline import clean_quotes
from jaxcos.market.files.source import load_sheets
from jaxcos.market.options import contracts
from jaxcos.market.options.frame import read_options
from jaxcos.market.options.maturities import add_expiries, has_expiry_dates
from jaxcos.market.options.quote_day import DatedTable, split_days
from jaxcos.market.options.times import has_time_of_day, in_utc
from jaxcos.market.quotes import Quotes
from jaxcos.market.source import Source
from jaxcos.market.tables.joining import join_files, join_sheets
from jaxcos.market.tables.search import find_tables
from jaxcos.market.tables.table import Table

#: The sheets of one file that hold quotes of one day.
Sheets: TypeAlias = list[DatedTable]


def load_days(
    source: Source, arguments: Arguments, *, uses_file_name: bool = False
) -> tuple[dict[date | None, Sheets], dict[str, str]]:
    """The source's tables by their quote dates; and why each of its other tables is unreadable.

    The key is None for tables that state no date. If `uses_file_name`, the file's name may give
    the date and the type of its options, as a sheet's name always may.
    """
    tables, unreadable = find_tables(load_sheets(source), arguments.columns, arguments.sheet)
    add_expiries(tables, arguments.expiry)
    for table in tables:
        contracts.add_type(table, uses_file_name)
        if "symbol" in table:
            contracts.split_symbols(table)
    days: dict[date | None, Sheets] = {}
    for table in _of_one_underlying(tables, arguments.underlying):
        # Without expiries, a column of dates may well hold those, and the message should say so.
        parts = [DatedTable(table, None)]
        if table.has_expiries:
            parts = split_days(table, arguments.dayfirst, uses_file_name)
        for part in parts:
            days.setdefault(part.time.date() if part.time else None, []).append(part)
    if len(days) == 2 and None in days:  # Often only the first sheet of a chain states the date.
        undated = days.pop(None)
        next(iter(days.values())).extend(undated)
    return days, unreadable


def _of_one_underlying(tables: list[Table], wanted: str | None) -> list[Table]:
    """The tables that have the `wanted` underlying, each cut down to it."""
    kept, errors = [], []
    for table in tables:
        try:
            if table.has_expiries:
                contracts.choose_underlying(table, wanted)
            kept.append(table)
        except ValueError as error:
            errors.append(error)
    if errors and (wanted is None or not kept):
        raise errors[0]
    return kept


def read_one_day(source: Source, arguments: Arguments) -> tuple[Quotes, list[str]]:
    """The quotes of the source's only day, or of the one asked for; and their warnings."""
    days, unreadable = load_days(source, arguments)
    sheets = next(iter(days.values()))
    if len(days) > 1:
        dates = sorted(day for day in days if day)
        wanted = arguments.quote_date
        if not wanted or wanted.date() not in dates:
            column = sheets[0].table.column_names("quote_date")
            raise ValueError(
                f"{f'column {column}' if column else 'the table'} has {len(dates)} quote dates, "
                f"from {dates[0]} to {dates[-1]}: pick one of them with quote_date= "
                "(--quote-date), or read them all with read_history (--each-day)"
            )
        sheets = days[wanted.date()]
        unreadable |= {part.table.name: "it has no quote date" for part in days.get(None, ())}
    left_out = [f"The sheet {name!r} was left out: {why}." for name, why in unreadable.items()]
    sheets[0].table.warnings.extend(left_out)
    return clean_day([sheets], arguments)


def clean_day(files: Sequence[Sheets], arguments: Arguments) -> tuple[Quotes, list[str]]:
    """The quotes in one day's tables, which stay as they are; and the warnings to give."""
    files = sorted(files, key=lambda sheets: in_utc(sheets[0].time or datetime.min))
    table = join_files([join_sheets([part.table for part in sheets]) for sheets in files])
    parts = [part for sheets in files for part in sheets]
    if len(parts) > 1 and arguments.underlying is None and table.has_expiries:
        contracts.choose_underlying(table, None)
    quote_time = _quote_time(parts, table, arguments.quote_date)
    options = read_options(table, arguments, quote_time)
    return clean_quotes(options, table, arguments), [*dict.fromkeys(table.warnings)]


def _quote_time(parts: Sheets, table: Table, given: datetime | None) -> datetime | None:
    """The time of the quotes: as `given`, or else the latest that the parts of `table` state."""
    stated = {in_utc(part.time): part for part in parts if part.time}
    _, time, note, problem = stated[max(stated)] if stated else parts[0]
    # A given date without a time only picks one of the table's days, which keeps its latest time.
    if given and (time is None or has_time_of_day(given) or given.date() != time.date()):
        return given
    if problem and has_expiry_dates(table):
        raise ValueError(problem)
    if note:
        table.report(note, warn=time is None)
    return time
