"""Where a vendor departs from the usual, and the dates that it writes outside its table."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxcos.market.tables.names import key_of


class Vendor(NamedTuple):
    """It applies to a header that has all its `marks`, or to a title that has its `signature`."""

    marks: str = ""
    signature: str | None = None
    names: Mapping[str, str] = {}  # Fields under a name that usually means something else.
    ignored: str = ""  # Columns that do not hold what their names say.
    strike_unit: float = 1.0
    rates_in_percent: bool = False
    month_first: bool = False
    download_stamp: bool = False  # The date is the download's, which may be a weekend.
    clipped_symbols: bool = False  # Long strikes lose their last digits in the symbol.
    note: str = ""


VENDORS = {
    "CBOE": Vendor("calls puts lastsale", download_stamp=True),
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
        download_stamp=True,
    ),
    "Bloomberg OMON": Vendor("ticker ivm", clipped_symbols=True),
    "Bloomberg OVDV": Vendor("implfwd", rates_in_percent=True),
    "FX": Vendor("rd rf", names={"dividend": "rf"}),
}

# In the lines above and below a table.
TITLE_DATES = (
    re.compile(r"\b([a-z]{3,9} \d\d?,? +\d{4}) (?:@|at \d)", re.I),
    re.compile(
        r"(?:^\W*date|quote.date|valuation.date|trade.date|as.of(?:.date)?)[:= ]+"
        r"([a-z]+ \d\d?,? +\d{4}|\d\d?[- ][a-z]+[- ]\d{4}|\d+[-/.]\d+[-/.]\d+|\d{8})",
        re.I | re.M,
    ),
)
TITLE_SPOT = re.compile(r"\bLast: ?(\d+\.\d+)")

# In a download's file name, each with the format of its date.
NAMED_EXPIRIES = {
    re.compile(r"-exp-(\d{4}-\d\d-\d\d)"): "%Y-%m-%d",  # Barchart, stocks
    re.compile(r"-exp-(\d\d_\d\d_\d\d)\b"): "%m_%d_%y",  # Barchart, futures
    re.compile(r"^option-chain-.*-(\d\d-[A-Za-z]{3}-\d{4})"): "%d-%b-%Y",  # NSE
}
NAMED_QUOTE_DATES = {re.compile(r"-exp-.{8,}-(\d\d-\d\d-\d{4})"): "%m-%d-%Y"}  # Barchart

# A line that heads one expiry's rows, as in "21-Mar-25 (74d); CSize 100; R 4.3; IFwd 101.2".
BLOCK_HEADING = re.compile(r"(\d\d?[- ][a-z]{3}[- ]\d{2,4}|\d{4}-\d\d-\d\d) ?\(\d+d\)", re.I)
BLOCK_FIELDS = {
    "expiry": BLOCK_HEADING,
    "days": re.compile(r"\((\d+)d\)", re.I),
    "rate": re.compile(r"; R (-?[\d.,]+)"),
    "forward": re.compile(r"; IFwd ([\d.,]+)"),
}


def vendor_of(header: Iterable[str], title: str) -> Vendor:
    keys = {*map(key_of, header)}
    for vendor in VENDORS.values():
        signed = vendor.signature and vendor.signature in title.lower()
        if signed or {*vendor.marks.split()} <= keys:
            return vendor
    return Vendor()
