"""The names that files give their columns, and which field each name stands for.

A field is one of the reader's own quantities, such as "strike" or "bid". Column names are compared
by their key: the name in lower case, without spaces or punctuation. A side is "call" or "put".
"""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxcos.market.cells.column import Cell, text_of
from jaxcos.market.cells.symbols import CALL_WORDS, PUT_WORDS

# The keys of each field's usual names. Where a table has several, the earliest here is used.
NAMES = {
    "strike": "strike strikeprice strikes exerciseprice strikepx strikepr strk k strkpric "
    "行权价 行权价格 执行价 执行价格",
    "expiry": "expiry expiration expirydate expirationdate exdate expdate expiredate maturitydate "
    "expirationtimestamp expirytimestamp expirydt expirdate expiries expirations expires exp "
    "expirydatetime expirationdatetime xprydt lasttradedateorcontractmonth 到期日",
    "maturity": "maturity t ttm tte tau years timetomaturity timetoexpiry timetoexpiration "
    "yearstomaturity yearstoexpiry maturityyears expiryyears tyears yearfraction yearfrac "
    "maturities tenor term months maturitymonths texp",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays dtm "
    "daystoexp daysleft remainingdays calendardays 剩余天数",
    "quote_date": "quotedate quotedatetime valuationdate asofdate asof pricingdate datadate "
    "tradedate snapshotdate date quotetime timestamp creationtimestamp datetime actdate ts "
    "effectivedate businessdate tradingdate tradingday tradeday tradedt traddt bizdt pricedate "
    "observationdate reportdate cobdate marketdate currentdate snapshottime quotetimestamp "
    "downloaddate fetchdate scrapedate 日期 交易日期 交易日",
    # The time of a quote's last change, or of a server's answer. It need not hold dates.
    "updated": "quotetimeinlong biddate lastupdated lastupdate updated updatedat updatetime "
    "regularmarkettime servertime windowstart time",
    "type": "optiontype cpflag callput putcall callorput putorcall cp pc right opttype optiontyp "
    "contracttype iscall type kind flag side option optntp 认购认沽 期权类型",
    "symbol": "contractsymbol optionsymbol instrumentname contractname contractid contract "
    "instrument instid optionroot symbol localsymbol",
    "underlying": "underlying underlyingsymbol underlyingticker underlier ticker actsymbol "
    "asset stock secid pair currencypair",
    "root": "root rootsymbol",
    "settlement": "amsettlement amsetflag settlementtime settlementtype ampm",
    "adjusted": "ssflag adjusted isadjusted nonstandard",
    "bid": "bid bestbid bidprice bestbidprice bidpx pxbid bideod bid1price bidprice1 bid1 "
    "buyprice1 买价 买一价 申买价",
    "ask": "ask offer bestask bestoffer askprice offerprice bestaskprice askpx pxask askeod "
    "ask1price askprice1 ask1 sellprice1 卖价 卖一价 申卖价",
    "price": "mid midprice midpoint pxmid mark markprice optionprice marketprice premium price "
    "settle settlement settleprice settlementprice close closeprice last lastprice lastsale pxlast "
    "markpx settlepr ltp latest sttlmpric clspric 结算价 收盘价 最新价",
    "implied_vol": "impliedvol impliedvolatility implvolatility implvol impvol ivol iv midiv ivmid "
    "midvol markiv markvol ivm blackvol marketvol volatility sigma 隐含波动率 vol",
    "bid_vol": "bidiv ivbid bidimpliedvol bidvol bestbuyiv bid1iv",
    "ask_vol": "askiv ivask askimpliedvol askvol bestselliv ask1iv",
    "forward": "forward forwardprice fwd fwdprice future futures futureprice futuresprice f "
    "fwdpx implfwd ifwd impliedforward",
    "discount": "discount discountfactor df",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose stockprice indexlevel "
    "s0 s indexprice idxpx underlyingvalue undrlygpric regularmarketprice",
    "rate": "rate riskfreerate interestrate zerorate riskfree rf r rdom rd domesticrate",
    "dividend": "dividend dividendyield divyield dividendrate div q implyld rfor foreignrate",
    "weight": "weight weights",
    "last_trade": "lasttradedate lasttradetime",
    "style": "exercisestyle exercise style exercisetype",
}
TIME_FIELDS = ("expiry", "maturity", "days")
VALUE_FIELDS = ("bid", "ask", "price", "implied_vol")
QUOTE_FIELDS = {*VALUE_FIELDS, "bid_vol", "ask_vol"}
SIDES = dict.fromkeys(CALL_WORDS, "call") | dict.fromkeys(PUT_WORDS, "put")
COLUMNS_OPTION = "columns= (--columns)"  # How messages refer to that keyword and its flag.

# Of several columns for one field, that of the lowest rank is used. A usual name's rank is its
# position in NAMES, so a name that the user gave comes before them all, and a guess after.
EXACT_RANK = -2  # The user gave this very name.
GIVEN_RANK = -1  # The user or the vendor's entry gave a name with the same key.
_NESTED_RANK = 500  # Added for the last part of a dotted name, such as "last_quote.bid".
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
    for field, given_name in columns.items():
        key = key_of(name)
        if name and (name == given_name or (key and key == key_of(given_name))):
            rank = EXACT_RANK if name == given_name else GIVEN_RANK
            prefix, _, rest = field.partition("_")
            return ColumnRole(rest, rank, prefix) if prefix in SIDES else ColumnRole(field, rank)
    return _usual_role(name)


@functools.lru_cache(maxsize=4096)  # The same names recur in every sheet and file of a history.
def _usual_role(name: str) -> ColumnRole:
    key = key_of(name)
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
    return _role_of_nested(name)


def _role_of_nested(name: str) -> ColumnRole:
    """The role of a field of a nested object, under a name such as "details.strike_price"."""
    *parents, last = name.split(".")
    # A single letter means too many things to be taken out of its object.
    if not parents or len(key_of(last)) < 2 or " " in name:
        return ColumnRole(None, 0)
    if key_of(parents[-1]).startswith("underlying"):
        last = f"underlying {last}"
    field, rank, side = _usual_role(last)
    side = SIDES.get(key_of(parents[0]), side)
    # Of two parts of a record with the same field, such as a time, the quote's is the one wanted.
    rank = _NESTED_RANK + 2 * rank - ("quote" in parents[-1].lower())
    # A time within a part of a record, such as its last trade, is that part's own.
    return ColumnRole("updated" if field == "quote_date" else field, rank, side)


def side_in_name(name: str) -> str | None:
    """The side that the name of a sheet, a file or a list tells, as "callExpDateMap" does."""
    words = re.split(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])", name)
    # A short word such as "C" counts only as the whole name.
    keys = [key_of(name), *(word.lower() for word in words if len(word) > 2)]
    sides = {SIDES[key] for key in keys if key in SIDES}
    return sides.pop() if len(sides) == 1 else None
