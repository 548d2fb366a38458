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
    expiry: str | datetime.date | None = None,
    spot: float | None = None,
    rate: float | str | None = None,
    dividend: float | str | None = None,
    forward: float | None = None,
    discount: float | None = None,
    exercise: str | None = None,
    delta: str | None = None,
    dayfirst: bool | None = None,
    underlying: str | None = None,
    sheet: str | None = None,
    weights: str = "liquidity",
) -> Quotes:
    """The out-of-the-money quotes of an option chain or a grid of vols, by maturity and strike.

    `source` is a DataFrame, or a CSV, xlsx, JSON or Parquet file, perhaps packed by gzip or zip.
    Forwards and discounts come from the arguments, or else the table, or else put–call parity. The
    result's `dropped` counts what was left out and its `notes` say what was assumed. Anything
    missing or ambiguous raises a `ValueError` that names the argument to pass, and a contradiction
    that the table does not settle gives an `AccuracyWarning`.

    Args:
        columns: {field: column name} for unusual names, such as {"strike": "Basispreis"}.
        quote_date: The day of the quotes. It also picks one day out of several.
        expiry: The expiry of a table that states none. It also picks one out of several.
        spot, rate, dividend: Forwards by carry. The rates are continuous, as decimals.
        forward, discount: One value for every expiry.
        exercise: "american" or "european"; by default as the table, its symbols or its prices show.
            American quotes are returned as the European ones that have the same Black vols.
        delta: The convention of vols by delta: "spot" or "forward", then "-pa" if premium-adjusted,
            then "-atmf" or "-atms" if ATM is the forward or the spot, not the neutral straddle.
        dayfirst: Whether 03/04/2024 is in April, where no other date in the table shows it.
        underlying: Picks one underlying out of several.
        sheet: Picks one sheet, or one file of a zip archive, where several hold quotes.
        weights: "liquidity" weights a chain of prices by moneyness, maturity and spread, unless it
            has a weight column. "equal" gives no weights, so that all quotes count alike.
    """
    from jaxcos.market.arguments import (
        checked_columns,
        checked_delta,
        checked_exercise,
        checked_market,
        checked_weights,
    )
    from jaxcos.market.chain.pipeline import clean_quotes
    from jaxcos.market.files.source import load_sheets
    from jaxcos.market.options.frame import read_options
    from jaxcos.market.tables.search import find_table

    market = checked_market(
        spot=spot, rate=rate, dividend=dividend, forward=forward, discount=discount
    )
    convention, style = checked_delta(delta), checked_exercise(exercise)
    weights = checked_weights(weights)
    table = find_table(load_sheets(source), checked_columns(columns), sheet)
    options = read_options(table, market, quote_date, expiry, dayfirst, underlying)
    return clean_quotes(options, table, market, convention, style, weights)
