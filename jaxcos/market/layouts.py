"""What files call things: column names, contract symbols and vendors' conventions.

Names are written in lower case without spaces or punctuation, which is how they are compared.
"""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

# Each field's usual names. Where a table has several, the earliest here is used.
NAMES = {
    "strike": "strike strikeprice strikes exerciseprice strikepx strk k",
    "expiry": "expiry expiration expirydate expirationdate exdate expdate expiredate maturitydate "
    "expirationtimestamp expirytimestamp expirydt expirdate expiries expirations expires exp",
    "maturity": "maturity t ttm tte tau years timetomaturity timetoexpiry timetoexpiration "
    "yearstomaturity yearstoexpiry maturityyears expiryyears tyears yearfraction yearfrac "
    "maturities tenor term months maturitymonths",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays dtm",
    "quote_date": "quotedate quotedatetime valuationdate asofdate asof pricingdate datadate "
    "tradedate snapshotdate date quotetime timestamp creationtimestamp datetime",
    "type": "optiontype cpflag callput putcall callorput putorcall cp pc right opttype optiontyp "
    "contracttype iscall type kind flag side option",
    "symbol": "contractsymbol optionsymbol instrumentname contractname contractid contract "
    "instrument optionroot symbol",
    "underlying": "underlying underlyingsymbol underlyingticker underlier ticker root actsymbol "
    "asset stock secid",
    "bid": "bid bestbid bidprice bestbidprice bidpx pxbid bideod",
    "ask": "ask offer bestask bestoffer askprice offerprice bestaskprice askpx pxask askeod",
    "price": "mid midprice midpoint pxmid mark markprice optionprice marketprice premium price "
    "settle settlement settleprice settlementprice close closeprice last lastprice lastsale pxlast",
    "implied_vol": "impliedvol impliedvolatility implvolatility implvol impvol ivol iv midiv ivmid "
    "midvol markiv blackvol marketvol volatility sigma vol",
    "bid_vol": "bidiv ivbid bidimpliedvol bidvol",
    "ask_vol": "askiv ivask askimpliedvol askvol",
    "forward": "forward forwardprice fwd fwdprice future futures futureprice futuresprice f",
    "discount": "discount discountfactor df",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose stockprice indexlevel "
    "s0 s",
    "rate": "rate riskfreerate interestrate zerorate riskfree rf r",
    "dividend": "dividend dividendyield divyield dividendrate div q",
    "weight": "weight weights",
    "last_trade": "lasttradedate lasttradetime",
    "style": "exercisestyle exercise style",
}


class Layout(NamedTuple):
    """A vendor's departures from the usual. It applies to a header that has all its `marks`."""

    marks: str = ""
    names: Mapping[str, str] = {}  # Fields under a name that usually means something else.
    strike_unit: float = 1.0
    prices_in_coin: bool = False  # A price is a fraction of the forward.
    download_stamp: bool = False  # The date is the download's, which may be a weekend.
    note: str = ""


LAYOUTS = (
    Layout(marks="calls puts lastsale", download_stamp=True),  # CBOE, all three
    Layout(
        marks="instrumentname underlyingprice",
        names={"forward": "underlyingprice"},
        prices_in_coin=True,
    ),  # Deribit
    Layout(
        marks="exdate cpflag strikeprice",
        strike_unit=1e-3,
        note="Strikes were divided by 1,000, as OptionMetrics requires.",
    ),
    Layout(),
)

# The quote date in the lines above a table.
TITLE_DATES = (
    re.compile(r"([a-z]{3} \d\d? \d{4}) @", re.I),
    re.compile(
        r"(?:^\W*date|quote.date|valuation.date|trade.date|as.of(?:.date)?)[:= ]+"
        r"([a-z]+ \d\d?,? +\d{4}|\d\d?[- ][a-z]+[- ]\d{4}|\d+[-/.]\d+[-/.]\d+|\d{8})",
        re.I | re.M,
    ),
)

# Roots of the afternoon-settled series on an index whose standard series settles in the morning.
SAME_UNDERLYING = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT"}


class Contract(NamedTuple):
    root: str
    expiry: datetime
    call: bool
    strike: float


def _occ(root: str, year: str, month: str, day: str, side: str, strike: str) -> Contract:
    expiry = datetime(2000 + int(year), int(month), int(day))
    return Contract(root, expiry, side == "C", int(strike) / 1000)


def _old_cboe(strike: str, root: str, year: str, day: str, letter: str) -> Contract:
    is_put, month = divmod(ord(letter) - ord("A"), 12)
    return Contract(
        root, datetime(2000 + int(year), month + 1, int(day)), not is_put, float(strike)
    )


def _deribit(root: str, day: str, strike: str, side: str) -> Contract:
    expiry = datetime.strptime(day, "%d%b%y").replace(hour=8, tzinfo=UTC)
    return Contract(root, expiry, side == "C", float(strike.replace("D", ".")))


SYMBOLS = {
    re.compile(r"(?:O:)?([A-Z][A-Z.]*\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d{1,8})"): _occ,
    re.compile(r"\d\d \w{3} ([\d.]+) \(([A-Z]+)(\d\d)(\d\d)([A-X])[\d.]+(?:-\w+)?\)"): _old_cboe,
    re.compile(r"([A-Z_]+)-(\d\d?[A-Z]{3}\d\d)-([\dD]+)-([CP])"): _deribit,
}


def to_contract(cell: object) -> Contract | None:
    """What a symbol such as SPX240419C05000000 says about its option."""
    text = str(cell).upper().rstrip(".")
    for pattern, read in SYMBOLS.items():
        if match := pattern.fullmatch(text):
            try:
                return read(*match.groups())  # type: ignore[operator]
            except ValueError:
                return None
    return None
