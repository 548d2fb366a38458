"""The time of the quotes: as given, or from a column, the title or the file's name."""

from datetime import datetime, timedelta

import numpy as np

from jaxcos.market.cells.dates import to_date
from jaxcos.market.options.times import (
    FRIDAY,
    date_in_file_name,
    day_comes_first,
    instant,
    is_timed,
    read_dates,
)
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import NAMED_QUOTE_DATES, TITLE_DATES


def choose_day(
    table: Table, given: datetime | None, dayfirst: bool | None, needed: bool
) -> datetime | None:
    """The time of the quotes, if anything tells it. Rows of other days leave the table."""
    if "quote_date" not in table:
        if given or not needed:
            return given
        return _stamp(table, dayfirst) or _latest_trade(table, dayfirst)
    written = table.fields["quote_date"].distinct()
    if len(written) == 1 and "hour" not in table:  # It need not be read if overridden or of no use.
        if not needed:
            return given
        if given and not ((stamp := to_date(written[0])) and is_timed(stamp)):
            return given
    stamps = read_dates(table, "quote_date", dayfirst)
    distinct = sorted(set(stamps) - {None}, key=instant)
    if not distinct:
        return given
    days = sorted({stamp.date() for stamp in distinct})
    # One snapshot may run past midnight.
    if len(days) > 1 and instant(distinct[-1]) - instant(distinct[0]) > timedelta(hours=1):
        if given is None or given.date() not in days:
            raise ValueError(
                f"column {table.fields['quote_date'].name!r} has {len(days)} quote dates, from "
                f"{days[0]} to {days[-1]}: pick one of them with quote_date= (--quote-date)"
            )
        table.keep(np.array([bool(stamp) and stamp.date() == given.date() for stamp in stamps]))
        distinct = [stamp for stamp in distinct if stamp.date() == given.date()]
    return given if given and (is_timed(given) or given.date() not in days) else distinct[-1]


def _stamp(table: Table, dayfirst: bool | None) -> datetime | None:
    if match := next(filter(None, (form.search(table.title) for form in TITLE_DATES)), None):
        stamp = to_date(match[1], day_comes_first(table, [match[1]], dayfirst))
    elif stamp := date_in_file_name(table, NAMED_QUOTE_DATES):
        table.notes.append("The quote date comes from the file's name.")
    if stamp and table.vendor.download_stamp and stamp.weekday() > FRIDAY:
        table.notes.append(f"The file is stamped on a {stamp:%A}: its quotes are Friday's.")
        stamp -= timedelta(days=stamp.weekday() - FRIDAY)
    return stamp


def _latest_trade(table: Table, dayfirst: bool | None) -> datetime | None:
    """None if a trade has a time of day alone, since it is then later than all the dates."""
    try:
        days = set(read_dates(table, "traded", dayfirst)) - {None} if "traded" in table else set()
    except ValueError:
        return None
    if days:
        table.notes.append(
            f"The quote date is that of the latest trade in {table.names('traded')}."
        )
    return max(days, key=instant, default=None)
