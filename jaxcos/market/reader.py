"""`read_quotes`, which loads pandas and the rest of the reader when it is first called."""

import datetime
import os
from collections.abc import Mapping
from typing import IO, TYPE_CHECKING, Any

from jaxcos.market.quotes import Quotes

if TYPE_CHECKING:
    import pandas as pd


def read_quotes(
    source: "str | os.PathLike[str] | IO[Any] | pd.DataFrame",
    *,
    columns: Mapping[str, str] | None = None,
    quote_date: str | datetime.date | None = None,
    spot: float | None = None,
    rate: float | str | None = None,
    dividend: float | str | None = None,
    forward: float | None = None,
    discount: float | None = None,
    dayfirst: bool | None = None,
    underlying: str | None = None,
    sheet: str | None = None,
) -> Quotes:
    """The out-of-the-money quotes of an option chain or a grid of vols, by maturity and strike.

    `source` is a CSV or xlsx file, or a DataFrame. Forwards and discounts come from the arguments,
    or else the table, or else put–call parity. The result's `dropped` counts what was left out and
    its `notes` say what was assumed. Anything missing or ambiguous raises a `ValueError` that names
    the argument to pass.

    Args:
        columns: {field: column name} for unusual names, such as {"strike": "Basispreis"}.
        quote_date: The day of the quotes. It also picks one day out of several.
        spot, rate, dividend: Forwards by carry. The rates are continuous, as decimals.
        forward, discount: One value for every expiry.
        dayfirst: Whether 03/04/2024 is in April, where no other date in the table shows it.
        underlying: Picks one underlying out of several.
        sheet: Picks one sheet, where several in a workbook hold quotes.
    """
    from jaxcos.market.chain import clean_quotes
    from jaxcos.market.forwards import checked_market
    from jaxcos.market.options import checked_columns, read_options
    from jaxcos.market.rows import find_table
    from jaxcos.market.sheets import load_sheets

    market = checked_market(
        spot=spot, rate=rate, dividend=dividend, forward=forward, discount=discount
    )
    table = find_table(load_sheets(source), checked_columns(columns), sheet)
    options = read_options(table, market, quote_date, dayfirst, underlying)
    return clean_quotes(options, table, market)
