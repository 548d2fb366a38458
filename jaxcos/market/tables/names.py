"""The names that files give their columns, and which field each name stands for.

A field is one of the reader's own quantities, such as "strike" or "bid". Column names are compared
by their key: the name in lower case, without spaces or punctuation. A side is "call" or "put".
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxcos.market.cells.column import Cell, text_of

# The keys of each field's usual names. Where a table has several, the earliest here is used.
NAMES = {
    "strike": "strike strikeprice strikes exerciseprice strikepx strikepr strk k",
    "expiry": "expiry expiration expirydate expirationdate exdate expdate expiredate maturitydate "
    "expirationtimestamp expirytimestamp expirydt expirdate expiries expirations expires exp "
    "expirydatetime expirationdatetime",
    "maturity": "maturity t ttm tte tau years timetomaturity timetoexpiry timetoexpiration "
    "yearstomaturity yearstoexpiry maturityyears expiryyears tyears yearfraction yearfrac "
    "maturities tenor term months maturitymonths texp",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays dtm",
    "quote_date": "quotedate quotedatetime valuationdate asofdate asof pricingdate datadate "
    "tradedate snapshotdate date quotetime timestamp creationtimestamp datetime actdate ts",
    "type": "optiontype cpflag callput putcall callorput putorcall cp pc right opttype optiontyp "
    "contracttype iscall type kind flag side option",
    "symbol": "contractsymbol optionsymbol instrumentname contractname contractid contract "
    "instrument instid optionroot symbol",
    "underlying": "underlying underlyingsymbol underlyingticker underlier ticker actsymbol "
    "asset stock secid pair currencypair",
    "root": "root rootsymbol",
    "settlement": "amsettlement amsetflag settlementtime settlementtype ampm",
    "adjusted": "ssflag adjusted isadjusted nonstandard",
    "bid": "bid bestbid bidprice bestbidprice bidpx pxbid bideod",
    "ask": "ask offer bestask bestoffer askprice offerprice bestaskprice askpx pxask askeod",
    "price": "mid midprice midpoint pxmid mark markprice optionprice marketprice premium price "
    "settle settlement settleprice settlementprice close closeprice last lastprice lastsale pxlast "
    "markpx settlepr ltp latest",
    "implied_vol": "impliedvol impliedvolatility implvolatility implvol impvol ivol iv midiv ivmid "
    "midvol markiv markvol ivm blackvol marketvol volatility sigma vol",
    "bid_vol": "bidiv ivbid bidimpliedvol bidvol bestbuyiv",
    "ask_vol": "askiv ivask askimpliedvol askvol bestselliv",
    "forward": "forward forwardprice fwd fwdprice future futures futureprice futuresprice f "
    "fwdpx implfwd ifwd impliedforward",
    "discount": "discount discountfactor df",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose stockprice indexlevel "
    "s0 s indexprice idxpx",
    "rate": "rate riskfreerate interestrate zerorate riskfree rf r rdom rd domesticrate",
    "dividend": "dividend dividendyield divyield dividendrate div q implyld rfor foreignrate",
    "weight": "weight weights",
    "last_trade": "lasttradedate lasttradetime",
    "style": "exercisestyle exercise style",
}
TIME_FIELDS = ("expiry", "maturity", "days")
VALUE_FIELDS = ("bid", "ask", "price", "implied_vol")
SIDES = {"calls": "call", "call": "call", "c": "call", "puts": "put", "put": "put", "p": "put"}
COLUMNS_OPTION = "columns= (--columns)"  # How messages refer to that keyword and its flag.

# Of several columns for one field, that of the lowest rank is used. A usual name's rank is its
# position in NAMES, so a name that the user gave comes before them all, and a guess after.
EXACT_RANK = -2  # The user gave this very name.
GIVEN_RANK = -1  # The user or the vendor's entry gave a name with the same key.
GUESSED_RANK = 1000

_UNIT = re.compile(r"[(\[].*[)\]]|(pct|percent|usd|eur)$")  # As in "Offer (USD)" or "iv_pct".


class ColumnRole(NamedTuple):
    """What a column's name says that the column holds."""

    field: str | None  # None for an unknown name.
    rank: int
    side: str | None = None  # Set if the column holds only calls or only puts, as "call_bid" does.


_ROLE_OF_KEY = {
    key: ColumnRole(field, rank)
    for field, keys in NAMES.items()
    for rank, key in enumerate(keys.split())
}


def key_of(name: Cell) -> str:
    """The name in lower case, without spaces, punctuation or the .1 that pandas adds to repeats."""
    return re.sub(r"(?<=[a-z])\.\d$|[\W_]", "", text_of(name).lower())


def identify(name: str, columns: Mapping[str, str]) -> ColumnRole:
    """The role of a column's name. `columns` is {field: name}, and overrides the usual names."""
    key = key_of(name)
    for field, given_name in columns.items():
        if name and (name == given_name or (key and key == key_of(given_name))):
            rank = EXACT_RANK if name == given_name else GIVEN_RANK
            prefix, _, rest = field.partition("_")
            return ColumnRole(rest, rank, prefix) if prefix in SIDES else ColumnRole(field, rank)
    if key in ("call", "calls", "put", "puts"):
        return ColumnRole("price", GUESSED_RANK, SIDES[key])
    key_without_unit = key_of(_UNIT.sub("", name.lower()))
    for stem in (key, key_without_unit):
        if stem in _ROLE_OF_KEY:
            return _ROLE_OF_KEY[stem]
        for word, side in SIDES.items():
            for rest in (stem.removeprefix(word), stem.removesuffix(word)):
                role = _ROLE_OF_KEY.get(rest)
                if role and role.field in (*VALUE_FIELDS, "symbol"):
                    return role._replace(side=side)
    return ColumnRole(None, 0)
