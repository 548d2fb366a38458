"""What files call their columns.

Names are written in lower case without spaces or punctuation, which is how they are compared.
"""

import re
from collections.abc import Mapping
from typing import Any

from jaxcos.market.cells.column import text_of

# Each field's usual names. Where a table has several, the earliest here is used.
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
_KNOWN = {
    name: (field, rank) for field, names in NAMES.items() for rank, name in enumerate(names.split())
}
SIDES = {"calls": "call", "call": "call", "c": "call", "puts": "put", "put": "put", "p": "put"}
LAST_RANK = 1000
COLUMNS = "columns= (--columns)"


def key_of(name: Any) -> str:
    # pandas tells repeated names apart as Bid and Bid.1.
    return re.sub(r"(?<=[a-z])\.\d$|[\W_]", "", text_of(name).lower())


def identify(name: str, columns: Mapping[str, Any]) -> tuple[str | None, int, str | None]:
    """A column's field, the rank of its name (lowest wins), and "call" or "put" if it is of one."""
    key = key_of(name)
    for field, chosen in columns.items():
        if name and (name == chosen or (key and key == key_of(chosen))):
            side, _, rest = field.partition("_")
            rank = -2 if name == chosen else -1
            return (rest, rank, side) if side in SIDES else (field, rank, None)
    if key in ("call", "calls", "put", "puts"):
        return "price", LAST_RANK, SIDES[key]
    for stem in (key, key_of(re.sub(r"[(\[].*[)\]]|(pct|percent|usd|eur)$", "", name.lower()))):
        if stem in _KNOWN:
            return *_KNOWN[stem], None
        for word, side in SIDES.items():
            for rest in (stem.removeprefix(word), stem.removesuffix(word)):
                if rest in _KNOWN and _KNOWN[rest][0] in (*VALUE_FIELDS, "symbol"):
                    return *_KNOWN[rest], side
    return None, 0, None
