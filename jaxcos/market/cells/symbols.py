"""Parsing option symbols and the words for a call and a put, and lists of well-known products."""

import functools
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

# A root is the part of a symbol that names the underlying. These indices have a standard series
# that settles in the morning, and series under other roots that settle in the afternoon.
STANDARD_ROOT_OF = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT"}


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Products whose options have a known exercise style: cash indices, and the most traded funds.
EUROPEAN_PRODUCTS = {*STANDARD_ROOT_OF} | _names(
    "SPX GSPC XSP NDX XND NQX RUT MRUT VIX VIXW DJX XEO MXEA MXEF DAX ODAX GDAXI SX5E OESX "
    "STOXX50E SMI OSMI UKX FTSE N225 NKY HSI HSCEI KOSPI200 XJO NIFTY BANKNIFTY FINNIFTY SENSEX"
)
AMERICAN_PRODUCTS = _names(
    "OEX SPY QQQ IWM DIA VOO IVV VTI EEM EFA FXI EWZ KWEB GLD SLV GDX USO UNG TLT IEF HYG LQD "
    "XLB XLE XLF XLI XLK XLP XLU XLV XLY XBI XOP KRE SMH ARKK TQQQ SQQQ SOXL VXX UVXY IBIT"
)
COINS = _names("BTC XBT ETH SOL XRP BTCUSD ETHUSD BTCUSDT ETHUSDT")
CALL_WORDS = ("calls", "call", "c", "ce", "认购", "看涨")
PUT_WORDS = ("puts", "put", "p", "pe", "认沽", "看跌")


class Contract(NamedTuple):
    """What a symbol says about its option."""

    root: str
    expiry: datetime
    call: bool
    strike: float


@functools.lru_cache(maxsize=256)  # A chain has few expiries and many symbols.
def _day(year: str, month: str, day: str) -> datetime:
    return datetime(2000 + int(year), int(month), int(day))


def _occ(root: str, year: str, month: str, day: str, side: str, strike: str) -> Contract:
    """The Options Clearing Corporation's SPX240419C05000000, whose strike is in thousandths."""
    return Contract(root, _day(year, month, day), side == "C", int(strike) / 1000)


def _old_cboe(strike: str, root: str, year: str, day: str, letter: str) -> Contract:
    """CBOE's "12 Apr 1300.00 (SPX1221D1300-E)". Months are A to L for calls and M to X for puts."""
    is_put, months_after_january = divmod(ord(letter) - ord("A"), 12)
    expiry = datetime(2000 + int(year), months_after_january + 1, int(day))
    return Contract(root, expiry, not is_put, float(strike))


def _coin(root: str, day: str, strike: str, side: str) -> Contract:
    """A coin exchange's BTC-5MAR24-58000-P, which expires at 08:00 UTC. D is a decimal point."""
    date_format = {6: "%y%m%d", 8: "%Y%m%d"}[len(day)] if day.isdecimal() else "%d%b%y"
    expiry = datetime.strptime(day, date_format).replace(hour=8, tzinfo=UTC)
    return Contract(root, expiry, side == "C", float(strike.replace("D", ".")))


def _month_first(root: str, month: str, day: str, year: str, side: str, strike: str) -> Contract:
    """Bloomberg's "XYZ US 3/21/25 C95 Equity", or TD Ameritrade's XYZ_032125C95."""
    return Contract(root, _day(year, month, day), side == "C", float(strike))


def _barchart(root: str, day: str, strike: str, side: str) -> Contract:
    """Barchart's XYZ|20250321|95.00C."""
    return Contract(root, datetime.strptime(day, "%Y%m%d"), side == "C", float(strike))


_COIN = re.compile(
    r"([A-Z_]+(?:-USD\w*)?)-(\d\d?[A-Z]{3}\d\d|\d{6}|\d{8})-([\dD.]+)-([CP])(?:-USD[TC])?"
)
# Each kind of symbol, with the function that takes the groups of its pattern.
SYMBOLS: dict[re.Pattern[str], Callable[..., Contract]] = {
    re.compile(r"(?:O:)?([A-Z][A-Z.]*\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d{1,8})"): _occ,
    re.compile(r"\d\d \w{3} ([\d.]+) \(([A-Z]+)(\d\d)(\d\d)([A-X])[\d.]+(?:-\w+)?\)"): _old_cboe,
    _COIN: _coin,
    re.compile(r"(\w+)(?: [A-Z]{2})? (\d\d?)/(\d\d?)/(\d\d) ([CP])([\d.]+)(?: \w+)?"): _month_first,
    re.compile(r"([A-Z.]+\d?)_(\d\d)(\d\d)(\d\d)([CP])([\d.]+)"): _month_first,
    re.compile(r"\$?([A-Z.]+\d?)\|(\d{8})\|([\d.]+)W?([CP])"): _barchart,
}


def to_contract(cell: object) -> Contract | None:
    """What a symbol such as SPX240419C05000000 says about its option, or None if unknown."""
    text = str(cell).upper().rstrip(".")
    for pattern, read in SYMBOLS.items():
        if match := pattern.fullmatch(text):
            try:
                return read(*match.groups())
            except ValueError:
                return None
    return None


def to_root(cell: object) -> str:
    """The name in capitals, without the marks that vendors add to an index, as in ^SPX or $SPX."""
    return str(cell).upper().strip("^$_. ").removesuffix(".0")


def is_coin_symbol(cell: object) -> bool:
    return bool(_COIN.fullmatch(str(cell).upper()))


def to_is_call(cell: object, is_flag: bool = False) -> bool | None:
    """True if the cell names a call, False if it names a put, and otherwise None.

    True, false, yes, no and 0 have a meaning only in a column such as "is_call", which `is_flag`.
    """
    word = str(cell).lower().removesuffix(".0").rstrip(".")
    if word in (*CALL_WORDS, "1", "+1") or (is_flag and word in ("true", "yes")):
        return True
    if word in (*PUT_WORDS, "-1") or (is_flag and word in ("false", "no", "0")):
        return False
    return None
