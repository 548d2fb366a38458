"""The conventions of particular data vendors, and what they write outside the table itself."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxcos.market.cells.dates import DATE_IN_TEXT
from jaxcos.market.tables.names import key_of


class Vendor(NamedTuple):
    """How one vendor's files differ from the usual.

    An entry applies to a table whose header has all its `header_keys`, or whose title contains its
    `signature`. Columns are named by their keys (see `key_of`), separated by spaces.
    """

    header_keys: str = ""
    signature: str | None = None
    names: Mapping[str, str] = {}  # {field: key}, for names that usually mean something else.
    ignored: str = ""  # Columns that do not hold what their names say.
    strike_unit: float = 1.0  # What the written strikes must be multiplied by.
    rates_in_percent: bool = False
    month_first: bool = False  # Whether 03/04/2024 is in March, if no other date shows it.
    dated_by_download: bool = False  # The file's date may then be a weekend's.
    truncates_symbols: bool = False  # Long strikes lose their last digits in the symbol.
    note: str = ""  # Added to the notes of the quotes.


VENDORS = {
    "CBOE": Vendor("calls puts lastsale", dated_by_download=True),
    "Deribit": Vendor("instrumentname underlyingprice", names={"forward": "underlyingprice"}),
    "Tardis, Bybit": Vendor("markiv underlyingprice", names={"forward": "underlyingprice"}),
    "Binance": Vendor("date hour bestbuyiv", names={"hour": "hour"}, ignored="strike"),
    "OptionMetrics": Vendor(
        "exdate cpflag strikeprice",
        strike_unit=1e-3,
        note="Strikes were divided by 1,000, as OptionMetrics requires.",
    ),
    "Barchart": Vendor(
        "strike last openint time",
        signature="barchart.com",
        names={"traded": "time"},
        ignored="premium",  # The price times the contract's size.
        month_first=True,
        dated_by_download=True,
    ),
    "Bloomberg OMON": Vendor("ticker ivm", truncates_symbols=True),
    "Bloomberg OVDV": Vendor("implfwd", rates_in_percent=True),
    # In the next two, the rate is only an input of the vendor's option calculator, and the dividend
    # is a percentage or an amount.
    "TD Ameritrade, Schwab": Vendor(
        "putcall daystoexpiration", ignored="interestrate dividendyield"
    ),
    "Yahoo": Vendor(
        "contractsymbol quoteregularmarketprice", ignored="quotedividendyield quotedividendrate"
    ),
    "Tradier": Vendor("rootsymbol biddate", ignored="tradedate"),  # The date of the last trade.
    "FX": Vendor("rd rf", names={"dividend": "rf"}),
}

# The quote date in the lines above or below a table: "Mar 03 2024 @ 18:24", "As of 4 March 2024".
TITLE_DATES = (
    re.compile(r"\b([a-z]{3,9} \d\d?,? +\d{4}) (?:@|at \d)", re.I),
    re.compile(
        r"(?:^\W*date|(?:quote|valuation|trade|trading|effective|business|pricing).date"
        rf"|as.o[fn](?:.date)?|(?<!到期)日期)[:= ]+(?:[a-z]+day,? )?{DATE_IN_TEXT.pattern}",
        re.I | re.M,
    ),
)
# The expiry in the lines above a table that has only one: "Expiry: 21 March 2025".
TITLE_EXPIRY = re.compile(
    rf"(?:\bexp(?:ir\w+|\.)?(?: date| on)?|到期日期?)[:= ]*{DATE_IN_TEXT.pattern}", re.I
)
# The spot in CBOE's title: "Last: 5000.25", or in older files "SPX (S&P 500 INDEX) 1290.59".
TITLE_SPOT = re.compile(r"(?:\bLast: ?|\A\^?[A-Z.]+ \([^()\n]+\) )(\d+\.\d+)")

# Dates in the name of a downloaded file: each pattern with the format of the date that it captures.
FILE_NAME_EXPIRIES = {
    re.compile(r"-exp-(\d{4}-\d\d-\d\d)"): "%Y-%m-%d",  # Barchart, stocks
    re.compile(r"-exp-(\d\d_\d\d_\d\d)\b"): "%m_%d_%y",  # Barchart, futures
    re.compile(r"^option-chain-.*-(\d\d-[A-Za-z]{3}-\d{4})"): "%d-%b-%Y",  # NSE
}
FILE_NAME_QUOTE_DATES = {re.compile(r"-exp-.{8,}-(\d\d-\d\d-\d{4})"): "%m-%d-%Y"}  # Barchart

# Some files have a block of rows for each expiry, under a heading with its date. The heading may
# say more, as Bloomberg's "21-Mar-25 (74d); CSize 100; R 4.3; IFwd 101.2" does.
BLOCK_FIELDS = {
    "days": re.compile(r"(?<![-/.\d])(\d+) ?(?:d\)|days?\b|dte\b|个自然日)", re.I),
    "rate": re.compile(r"; R (-?[\d.,]+)"),
    "forward": re.compile(r"; IFwd ([\d.,]+)"),
}


def vendor_of(header: Iterable[str], title: str) -> Vendor:
    """The first vendor that the table matches, or else the usual conventions."""
    keys = {key_of(name) for name in header}
    for vendor in VENDORS.values():
        has_signature = vendor.signature and vendor.signature in title.lower()
        if has_signature or set(vendor.header_keys.split()) <= keys:
            return vendor
    return Vendor()
