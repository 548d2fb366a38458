"""Contract symbols, and the words for a call and a put."""

import functools
import re
from datetime import UTC, datetime
from typing import Any, NamedTuple

# Roots of the afternoon-settled series on an index whose standard series settles in the morning.
SAME_UNDERLYING = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT"}


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Products whose options have one style wherever they trade: cash indices, and the busiest funds.
EUROPEAN_PRODUCTS = {*SAME_UNDERLYING} | _names(
    "SPX GSPC XSP NDX XND NQX RUT MRUT VIX VIXW DJX XEO MXEA MXEF DAX ODAX GDAXI SX5E OESX "
    "STOXX50E SMI OSMI UKX FTSE N225 NKY HSI HSCEI KOSPI200 XJO NIFTY BANKNIFTY FINNIFTY SENSEX"
)
AMERICAN_PRODUCTS = _names(
    "OEX SPY QQQ IWM DIA VOO IVV VTI EEM EFA FXI EWZ KWEB GLD SLV GDX USO UNG TLT IEF HYG LQD "
    "XLB XLE XLF XLI XLK XLP XLU XLV XLY XBI XOP KRE SMH ARKK TQQQ SQQQ SOXL VXX UVXY IBIT"
)
COINS = _names("BTC XBT ETH SOL XRP BTCUSD ETHUSD BTCUSDT ETHUSDT")


class Contract(NamedTuple):
    root: str
    expiry: datetime
    call: bool
    strike: float


@functools.lru_cache(maxsize=256)  # A chain has few expiries and many symbols.
def _day(year: str, month: str, day: str) -> datetime:
    return datetime(2000 + int(year), int(month), int(day))


def _occ(root: str, year: str, month: str, day: str, side: str, strike: str) -> Contract:
    return Contract(root, _day(year, month, day), side == "C", int(strike) / 1000)


def _old_cboe(strike: str, root: str, year: str, day: str, letter: str) -> Contract:
    is_put, month = divmod(ord(letter) - ord("A"), 12)
    return Contract(
        root, datetime(2000 + int(year), month + 1, int(day)), not is_put, float(strike)
    )


def _coin(root: str, day: str, strike: str, side: str) -> Contract:
    spelling = {6: "%y%m%d", 8: "%Y%m%d"}[len(day)] if day.isdecimal() else "%d%b%y"
    expiry = datetime.strptime(day, spelling).replace(hour=8, tzinfo=UTC)
    return Contract(root, expiry, side == "C", float(strike.replace("D", ".")))


def _bloomberg(root: str, month: str, day: str, year: str, side: str, strike: str) -> Contract:
    return Contract(root, _day(year, month, day), side == "C", float(strike))


def _barchart(root: str, day: str, strike: str, side: str) -> Contract:
    return Contract(root, datetime.strptime(day, "%Y%m%d"), side == "C", float(strike))


_COIN = re.compile(
    r"([A-Z_]+(?:-USD\w*)?)-(\d\d?[A-Z]{3}\d\d|\d{6}|\d{8})-([\dD.]+)-([CP])(?:-USD[TC])?"
)
SYMBOLS = {
    re.compile(r"(?:O:)?([A-Z][A-Z.]*\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d{1,8})"): _occ,
    re.compile(r"\d\d \w{3} ([\d.]+) \(([A-Z]+)(\d\d)(\d\d)([A-X])[\d.]+(?:-\w+)?\)"): _old_cboe,
    _COIN: _coin,
    re.compile(r"(\w+)(?: [A-Z]{2})? (\d\d?)/(\d\d?)/(\d\d) ([CP])([\d.]+)(?: \w+)?"): _bloomberg,
    re.compile(r"\$?([A-Z.]+\d?)\|(\d{8})\|([\d.]+)W?([CP])"): _barchart,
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


def is_coin_symbol(cell: object) -> bool:
    return bool(_COIN.fullmatch(str(cell).upper()))


def to_is_call(cell: Any, flag: bool = False) -> bool | None:
    """Whether the cell names a call. True and 0 mean something only under a `flag` like is_call."""
    word = str(cell).lower().removesuffix(".0").rstrip(".")
    if word in ("c", "call", "calls", "ce", "1", "+1") or (flag and word in ("true", "yes")):
        return True
    if word in ("p", "put", "puts", "pe", "-1") or (flag and word in ("false", "no", "0")):
        return False
    return None
