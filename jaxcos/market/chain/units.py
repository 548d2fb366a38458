"""Prices that are not in the strikes' currency: fractions of a coin, or vols.

Another reading is taken only where something else in the table bears it out.
"""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.cells.symbols import is_coin_symbol
from jaxcos.market.chain.parity import Pairs, paired
from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.vols import vols_of
from jaxcos.market.options.values import unused_vols


def settle_units(chain: Chain) -> None:
    if not chain.has_prices:
        return
    pairs = paired(chain.options)
    slopes = np.concatenate([[], *map(_slopes, pairs.values())])
    if slopes.size and 0.3 < np.median(slopes) < 2:
        return  # Parity holds, with a discount factor for its slope.
    forward = chain.evidence("forward")
    level = chain.evidence("spot") if forward is None else forward
    if not chain.quoted_in_vols and (unit := _unit_as_vols(chain, pairs, level)):
        options, names = chain.options, chain.table.names("bid", "ask")
        chain.options = options.assign(implied_vol=options["price"] / unit).drop(columns="price")
        chain.table.notes.append(f"The columns {names} hold vols, not prices, and were read so.")
    elif implied := _coin_forwards(pairs, forward):
        chain.coin_forwards = implied
        if forward is None:
            chain.table.notes.append("Forwards come from put–call parity.")
        _convert(chain, chain.options["maturity"].map(implied) if forward is None else forward)
    elif level is not None and _seems_in_coin(chain, level):
        if forward is None:
            chain.scale_prices(level)
            chain.table.notes.append("Prices in coin were converted at the spot.")
        else:
            _convert(chain, forward)


def _slopes(pairs: Pairs) -> np.ndarray:
    order = np.argsort(pairs.strike)
    rise, run = np.diff(pairs.difference[order]), np.diff(pairs.strike[order])
    return -rise[run > 0] / run[run > 0]


def _vols(chain: Chain, price: Any, level: pd.Series) -> np.ndarray:
    """Rough vols, of the options that are out of the money."""
    options = chain.options
    outside = options["call"] == (options["strike"] >= level)
    discount = np.ones(len(options))
    return np.where(
        outside, vols_of(options, price=price, forward=level, discount=discount), np.nan
    )


def _agree(one: Any, other: Any, within: float = 0.15) -> bool:
    """Whether most of the positive values are close, and there are a few of them."""
    known = (one > 0) & (other > 0)
    close = np.abs(one - other)[known] < within * other[known]
    return bool(close.sum() >= 2 and close.mean() > 0.7)


def _agree_with_column(chain: Chain, vols: np.ndarray) -> bool:
    column = unused_vols(chain.table)
    if column is None:
        return False
    return any(_agree(vols * unit, column[chain.options.index]) for unit in (1, 100))


def _unit_as_vols(chain: Chain, pairs: dict[float, Pairs], level: pd.Series | None) -> int | None:
    """1 or 100 if bids and asks are vols: those of another column, or alike for call and put."""
    if "bid" not in chain.options:
        return None
    options, table = chain.options, chain.table
    mid = options["price"].to_numpy()
    unit = 100 if np.median(mid) > 3 else 1
    if level is not None and _agree_with_column(chain, _vols(chain, mid, level)):
        return None
    found = _agree_with_column(chain, mid / unit)
    if level is not None and "price" in table:
        with contextlib.suppress(ValueError):
            prices = table.numbers("price")[options.index]
            found |= not _agree(mid, prices) and _agree(mid / unit, _vols(chain, prices, level))
    rows = np.concatenate([np.empty((0, 2), int), *(each.rows for each in pairs.values())])
    calls, puts = (options["price"][side].to_numpy() for side in rows.T)
    found |= max((len(each.strike) for each in pairs.values()), default=0) > 4 and _agree(
        calls, puts
    )
    return unit if found else None


def _coin_forwards(pairs: dict[float, Pairs], stated: pd.Series | None) -> dict[float, float]:
    """The forwards by which C − P = 1 − K / F, as in coin. Empty unless that holds for most."""
    forwards, misfits = {}, []
    for years, (strike, difference, *_) in pairs.items():
        each = strike / np.maximum(1 - difference, 1e-9)
        forwards[years] = float(np.median(each))
        if len(strike) > 2:
            misfits += [*np.abs(each / forwards[years] - 1) / np.ptp(np.log(strike)).clip(1e-9)]
    holds = bool(misfits) and np.median(misfits) < 0.04
    if holds and stated is not None:
        holds = 0.5 < np.median([*forwards.values()]) / stated.median() < 2
    return forwards if holds else {}


def _seems_in_coin(chain: Chain, level: pd.Series) -> bool:
    """Without parity to show it: by the table's vols, or else by its symbols and small prices."""
    options, table = chain.options, chain.table
    if (options["price"] > np.maximum(1, options["strike"] / level)).mean() > 0.1:
        return False
    if _agree_with_column(chain, _vols(chain, options["price"], level)):
        return False
    if _agree_with_column(chain, _vols(chain, options["price"] * level, level)):
        return True
    symbols = table.fields["symbol"].values[options.index] if "symbol" in table else [""]
    # Those that name USDC or USDT are quoted in it.
    in_coin = is_coin_symbol(symbols[0]) and not {"USDC", "USDT"} & {*re.split("[-_]", symbols[0])}
    return in_coin and level.median() > 5


def _convert(chain: Chain, forward: pd.Series) -> None:
    """A coin paid today is worth the discounted forward, so the vols depend on no rate."""
    if (discount := chain.stated_discount()) is None:
        discount = 1.0
        chain.table.notes.append("Nothing gives the interest rate, so it was taken as 0.")
    chain.scale_prices(forward * discount)
    chain.options = chain.options.assign(forward=forward, discount=discount)
    chain.table.notes.append("Prices in coin were converted at each row's forward.")
