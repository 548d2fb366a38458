"""Selecting the pairs, each a call and a put of one strike and expiry, that a fit uses."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcos.market.chain.arrays import median
from jaxcos.market.chain.parity import Pairs

# Beyond this many standard deviations from the money, the option out of the money has almost no
# vega, and the one in the money is often stale.
_MAX_DEVIATIONS = 2
# At least this many pairs are used even so, to leave a fit more equations than unknowns.
_MIN_PAIRS = 6
# The median of three pairs at the money withstands one faulty quote.
_CENTRAL_PAIRS = 3
# An at-the-money straddle is worth √(2/π) ≈ 0.8 times F σ√T.
_STRADDLE_PER_DEVIATION = 0.8


class PairQuotes(NamedTuple):
    """Pairs along the last axis. `price` and `half_spread` have a row of calls and one of puts."""

    expiry: np.ndarray  # Each pair's expiry, numbered from 0.
    strike: np.ndarray
    price: np.ndarray
    half_spread: np.ndarray  # Always positive, since it is the unit of a fit's residuals.

    def take(self, which: np.ndarray) -> "PairQuotes":
        return PairQuotes(*(column[..., which] for column in self))


def pair_quotes(options: pd.DataFrame, expiries: Iterable[Pairs]) -> list[PairQuotes]:
    """The prices and spreads of each expiry's pairs, in the order of their strikes."""
    price = options["price"].to_numpy()
    half_spread = np.zeros_like(price)
    if "bid" in options:
        half_spread = np.nan_to_num(options["ask"].to_numpy() - options["bid"].to_numpy()) / 2
    position_of = np.zeros(options.index.max() + 1, int)  # By the label of a row.
    position_of[options.index] = np.arange(len(options))
    found = []
    for pairs in expiries:
        order = np.argsort(pairs.strike)
        rows = position_of[pairs.rows[order].T]
        # A spread of zero does not make a price exact. So the floor is half of what is usual for
        # the tighter option of a pair, or a tenth of a basis point of the strike if that is more.
        usual = median(half_spread[rows].min(axis=0))
        floor = max(usual / 2, 1e-5 * median(pairs.strike))
        found.append(
            PairQuotes(
                expiry=np.zeros_like(order),
                strike=pairs.strike[order],
                price=price[rows],
                half_spread=np.maximum(half_spread[rows], floor),
            )
        )
    return found


def nearest_pairs(pairs: PairQuotes, count: int) -> PairQuotes:
    """The `count` pairs of one expiry that are nearest to the money."""
    call, put = pairs.price
    return pairs.take(np.argsort(np.abs(call - put), kind="stable")[:count])


def rough_forward(pairs: PairQuotes) -> float:
    """One expiry's forward by parity at the money, where discounting and exercise matter least."""
    near = nearest_pairs(pairs, _CENTRAL_PAIRS)
    call, put = near.price
    forwards = near.strike + call - put
    return median(np.where(forwards > 0, forwards, near.strike))


def evenly_spaced_pairs(pairs: PairQuotes, count: int) -> PairQuotes:
    """Up to `count` pairs of one expiry, from well below the forward to well above it."""
    forward = rough_forward(pairs)
    straddle = median(nearest_pairs(pairs, _CENTRAL_PAIRS).price.sum(axis=0))
    deviation = straddle / (_STRADDLE_PER_DEVIATION * forward)
    distance = np.abs(np.log(pairs.strike / forward)) / deviation
    max_distance = max(_MAX_DEVIATIONS, np.sort(distance)[:_MIN_PAIRS][-1])
    rows = np.flatnonzero(distance <= max_distance)
    picks = np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)
    return pairs.take(rows[picks])


def join_expiries(parts: list[PairQuotes]) -> PairQuotes:
    """Several expiries' pairs in one set of arrays, with the expiries numbered in this order."""
    numbered = [part._replace(expiry=np.full_like(part.expiry, i)) for i, part in enumerate(parts)]
    return PairQuotes(*(np.concatenate(column, axis=-1) for column in zip(*numbered, strict=True)))
