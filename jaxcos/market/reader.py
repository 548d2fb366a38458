"""`read_quotes`, which loads pandas and the rest of the reader when it is first called."""

import datetime
from collections.abc import Mapping

from jaxcos.checks import warn
from jaxcos.market.quotes import Quotes
from jaxcos.market.source import Source


def read_quotes(
    source: Source,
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
    """Reads an option chain or a grid of vols into the quotes that `calibrate` fits.

    The file's format, layout and units are detected. Forwards and discount factors come from the
    arguments, or else from the table, or else from put–call parity. Where the table contradicts
    itself and nothing in it shows which part is right, an `AccuracyWarning` is given.

    Args:
        source: A DataFrame, or the path or open file of a CSV, xlsx, JSON or Parquet file, which
            may be packed by gzip or zip.
        columns: {field: column name} for unusual names, such as {"strike": "Basispreis"}. A column
            named here is trusted even if other columns contradict it.
        quote_date: The day or time of the quotes. It overrides the table's, or picks one day out of
            several. `read_history` reads them all.
        expiry: The expiry of a table that states none. It also picks one out of several.
        spot: The price of the underlying. With `rate` and `dividend` it gives forwards by carry.
        rate: The continuous interest rate, as a decimal. Beyond ±0.25, write it as in "45%".
        dividend: The continuous dividend yield or foreign interest rate, written like `rate`.
        forward: One forward for every expiry, in place of `spot` and `dividend`.
        discount: One discount factor for every expiry, in place of `rate`.
        exercise: "american" or "european"; by default as the table, its symbols or its prices show.
            American quotes are returned as the European ones that have the same Black vols.
        delta: The convention of vols by delta: "spot" or "forward", then "-pa" if premium-adjusted,
            then "-atmf" or "-atms" if ATM is the forward or the spot, not the neutral straddle.
        dayfirst: Whether 03/04/2024 is in April, where no other date in the table shows it.
        underlying: Picks one underlying out of several.
        sheet: Picks one sheet, or one file of a zip archive. By default, sheets of different
            expiries, types or days are all read.
        weights: "liquidity" weights a chain of prices by moneyness, maturity and spread, unless it
            has a weight column. "equal" gives no weights, so that all quotes count alike.

    Returns:
        One out-of-the-money quote for each expiry and strike, sorted by maturity and then strike.
            Its `dropped` counts what was left out, and its `notes` say what was assumed.

    Raises:
        ValueError: If something is missing, ambiguous or unreadable. The message names the
            argument to pass, or the line and column at fault.

    Examples:
        >>> import io
        >>> grid = io.StringIO('''expiry,forward,90,100,110
        ... 3M,100.6,24.1,20.3,18.2
        ... 1Y,102.5,23.0,20.9,19.4''')
        >>> quotes = read_quotes(grid, rate=0.03)
        >>> quotes
        Quotes(6 quotes, 2 expiries)
        >>> quotes.implied_vol.round(3).tolist()
        [0.241, 0.203, 0.182, 0.23, 0.209, 0.194]
        >>> quotes.notes
        ('Read as a grid of vols, with an expiry per row.', 'Vols were read as percentages.')
    """
    keywords = dict(locals())
    from jaxcos.market.arguments import checked_arguments
    from jaxcos.market.days import read_one_day

    quotes, warnings = read_one_day(source, checked_arguments(**keywords))
    for message in warnings:
        warn(message)
    return quotes
