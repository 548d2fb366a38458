"""Recognising prices that are not in the strikes' currency: those in coin, and those that are vols.

Cryptocurrency exchanges quote an option in coin, as a fraction of one unit of the underlying. Some
other files have vols under "Bid" and "Ask". Prices are reinterpreted only if something else in the
table confirms the other unit.
"""

import contextlib
import re

import numpy as np
import pandas as pd

from jaxcos.market.cells.symbols import is_coin_symbol
from jaxcos.market.chain.parity import ByMaturity, Pairs
from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.vols import implied_vols
from jaxcos.market.options.values import MAX_DECIMAL_VOL, vendor_vols

# In the strikes' currency, C − P falls with the strike at the rate of the discount factor. This
# wide range suffices, since the slope is 1 / forward in coin and about 0 for vols.
_MIN_PARITY_SLOPE, _MAX_PARITY_SLOPE = 0.3, 2
# Two values are close if they differ by less than this share. It is loose, since vols are computed
# here from a rough forward, while a wrong unit is far off.
_AGREEMENT_TOLERANCE = 0.15
# Two columns agree if over this share of their values are close, which allows for stale quotes.
_MIN_SHARE_AGREEING = 0.7
# A call and a put have similar prices near the money, so it takes this many strikes to tell.
_MIN_PAIRS_FOR_VOLS = 5
# For prices in coin, each pair implies the same forward. Their median relative difference from it,
# per unit of the range of ln K, must be under this.
_MAX_COIN_MISFIT = 0.04
# For a coin worth less than this, prices in dollars are as small as prices in coin would be.
_MIN_COIN_PRICE = 5


def convert_price_units(chain: Chain) -> None:
    """Converts prices in coin to the strikes' currency, and relabels prices that are vols."""
    if not chain.has_prices:
        return
    pairs = chain.pairs
    discounts = np.concatenate([[], *map(_discounts_between_strikes, pairs.values())])
    if discounts.size and _MIN_PARITY_SLOPE < np.median(discounts) < _MAX_PARITY_SLOPE:
        return
    forward = chain.stated_if_valid("forward")
    underlying = chain.stated_if_valid("spot") if forward is None else forward
    if not chain.quoted_in_vols and (unit := _unit_if_vols(chain, pairs, underlying)):
        options, names = chain.options, chain.table.column_names("bid", "ask")
        chain.options = options.assign(implied_vol=options["price"] / unit).drop(columns="price")
        chain.table.notes.append(f"The columns {names} hold vols, not prices, and were read so.")
    elif implied := _coin_forwards(pairs, forward):
        chain.coin_forwards = implied
        if forward is None:
            forward = chain.options["maturity"].map(implied)
            chain.table.notes.append("Forwards come from put–call parity.")
        _convert_from_coin(chain, forward)
    elif underlying is not None and _seems_in_coin(chain, underlying):
        if forward is None:
            chain.scale_prices(underlying)
            chain.table.notes.append("Prices in coin were converted at the spot.")
        else:
            _convert_from_coin(chain, forward)


def _discounts_between_strikes(pairs: Pairs) -> np.ndarray:
    """The discount factor that parity gives for each two neighbouring strikes."""
    order = np.argsort(pairs.strike)
    rise, run = np.diff(pairs.call_minus_put[order]), np.diff(pairs.strike[order])
    return -rise[run > 0] / run[run > 0]


def _rough_vols(chain: Chain, price: pd.Series | np.ndarray, underlying: pd.Series) -> np.ndarray:
    """Vols with `underlying` as the forward and no discounting. NaN for options in the money."""
    options = chain.options
    is_out_of_the_money = options["call"] == (options["strike"] >= underlying)
    vols = implied_vols(options, price=price, forward=underlying, discount=np.ones(len(options)))
    return np.where(is_out_of_the_money, vols, np.nan)


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether most of the entries that are positive in both are close, and at least two are."""
    known = (one > 0) & (other > 0)
    close = np.abs(one - other)[known] < _AGREEMENT_TOLERANCE * other[known]
    return bool(close.sum() >= 2 and close.mean() > _MIN_SHARE_AGREEING)


def _agree_with_vendor(chain: Chain, vols: np.ndarray) -> bool:
    """Whether the vols match a column of the table's own, in decimals or in percent."""
    column = vendor_vols(chain.table)
    if column is None:
        return False
    return any(_agree(vols * unit, column[chain.options.index]) for unit in (1, 100))


def _unit_if_vols(
    chain: Chain, pairs: dict[float, Pairs], underlying: pd.Series | None
) -> int | None:
    """1 if the bids and asks are vols in decimals, 100 if in percent, and None if they are prices.

    They are vols if they match the table's vols, or those of its other prices, or if the call and
    the put of each strike are quoted alike.
    """
    if "bid" not in chain.options:
        return None
    options, table = chain.options, chain.table
    mid = options["price"].to_numpy()
    if underlying is not None and _agree_with_vendor(chain, _rough_vols(chain, mid, underlying)):
        return None
    unit = 100 if np.median(mid) > MAX_DECIMAL_VOL else 1
    if _agree_with_vendor(chain, mid / unit):
        return unit
    if underlying is not None and "price" in table:
        with contextlib.suppress(ValueError):  # An unreadable column is no evidence either way.
            prices = table.numbers("price")[options.index]
            vols = _rough_vols(chain, prices, underlying)
            if not _agree(mid, prices) and _agree(mid / unit, vols):
                return unit
    if any(len(expiry.strike) >= _MIN_PAIRS_FOR_VOLS for expiry in pairs.values()):
        call_rows, put_rows = np.concatenate([expiry.rows for expiry in pairs.values()]).T
        if _agree(options["price"][call_rows].to_numpy(), options["price"][put_rows].to_numpy()):
            return unit
    return None


def _coin_forwards(pairs: dict[float, Pairs], stated: pd.Series | None) -> ByMaturity:
    """The forwards from parity in coin, C − P = 1 − K / F. Empty unless most pairs obey that."""
    forwards = {}
    misfits: list[float] = []
    for years, expiry in pairs.items():
        # Both floors of 1e-9 only prevent a division by zero or less.
        estimates = expiry.strike / np.maximum(1 - expiry.call_minus_put, 1e-9)
        forwards[years] = float(np.median(estimates))
        if len(expiry.strike) > 2:
            strike_range = np.ptp(np.log(expiry.strike)).clip(1e-9)
            misfits.extend(np.abs(estimates / forwards[years] - 1) / strike_range)
    if not (misfits and np.median(misfits) < _MAX_COIN_MISFIT):
        return {}
    # Only the size is compared here. Stated forwards that are slightly off are corrected later.
    if stated is not None and not 0.5 < np.median(list(forwards.values())) / stated.median() < 2:
        return {}
    return forwards


def _seems_in_coin(chain: Chain, underlying: pd.Series) -> bool:
    """Whether prices without pairs are in coin: by the table's vols, or else by its symbols."""
    options, table = chain.options, chain.table
    # In coin, a call is worth at most 1 and a put at most K / F. A tenth of the rows may be faulty.
    upper_bound = np.maximum(1, options["strike"] / underlying)
    if (options["price"] > upper_bound).mean() > 0.1:
        return False
    if _agree_with_vendor(chain, _rough_vols(chain, options["price"], underlying)):
        return False
    if _agree_with_vendor(chain, _rough_vols(chain, options["price"] * underlying, underlying)):
        return True
    if "symbol" not in table:
        return False
    symbol = table.fields["symbol"].values[options.index[0]]
    if not is_coin_symbol(symbol):
        return False
    # An option whose symbol names a dollar stablecoin is quoted in that.
    names_stablecoin = not {"USDC", "USDT"}.isdisjoint(re.split("[-_]", symbol))
    return not names_stablecoin and underlying.median() > _MIN_COIN_PRICE


def _convert_from_coin(chain: Chain, forward: pd.Series) -> None:
    """Multiplies the prices by the discounted forward, which is what a coin is worth today.

    The discount factor then cancels in Black's formula, so the vols do not depend on the rate.
    """
    discount: pd.Series | float | None = chain.stated_discount()
    if discount is None:
        discount = 1.0
        chain.table.notes.append("Nothing gives the interest rate, so it was taken as 0.")
    chain.scale_prices(forward * discount)
    chain.options = chain.options.assign(forward=forward, discount=discount)
    chain.table.notes.append("Prices in coin were converted at each row's forward.")
