"""The calls and puts of equal strike and expiry, which are all that shows the market."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcos.market.chain.parity import Pairs

# Farther from the money, in deviations, one leg has no vol to speak of and the other is stale.
_REACH = 2
_FEWEST = 6


class Legs(NamedTuple):
    """Strikes on the last axis. `price` and `noise` have a row of calls and a row of puts."""

    expiry: np.ndarray  # Numbers the expiries from 0.
    strike: np.ndarray
    price: np.ndarray
    noise: np.ndarray  # Half the spread, or what stands in for it.

    def take(self, which: np.ndarray) -> "Legs":
        return Legs(*(column[..., which] for column in self))


def legs_of(options: pd.DataFrame, expiries: Iterable[Pairs]) -> list[Legs]:
    """Each expiry's pairs, in the order of their strikes."""
    price = options["price"].to_numpy()
    half = np.nan_to_num(options["ask"] - options["bid"]) / 2 if "bid" in options else 0 * price
    found = []
    for pairs in expiries:
        order = np.argsort(pairs.strike)
        rows = options.index.get_indexer(pd.Index(pairs.rows[order].T.ravel())).reshape(2, -1)
        # A locked or missing spread does not make a price exact.
        least = max(np.median(half[rows].min(0)) / 2, 1e-5 * np.median(pairs.strike))
        noise = np.maximum(half[rows], least)
        found.append(Legs(0 * order, pairs.strike[order], price[rows], noise))
    return found


def nearest(pairs: Legs, count: int) -> Legs:
    """The pairs of one expiry that are nearest to the money."""
    return pairs.take(np.argsort(np.abs(pairs.price[0] - pairs.price[1]), kind="stable")[:count])


def rough_forward(pairs: Legs) -> float:
    """By put–call parity at the money, where neither the discount nor the premium is large."""
    near = nearest(pairs, 3)
    each = near.strike + near.price[0] - near.price[1]
    return float(np.median(np.where(each > 0, each, near.strike)))


def spread_out(pairs: Legs, count: int) -> Legs:
    """Up to `count` pairs of one expiry, from well in the money to well out of it."""
    forward = rough_forward(pairs)
    # A straddle at the money costs 0.8 deviations.
    deviation = np.median(nearest(pairs, 3).price.sum(0)) / (0.8 * forward)
    distance = np.abs(np.log(pairs.strike / forward)) / deviation
    rows = np.flatnonzero(distance <= max(_REACH, np.sort(distance)[:_FEWEST][-1]))
    return pairs.take(
        rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)]
    )


def joined(parts: list[Legs]) -> Legs:
    """Several expiries' pairs as one, with the expiries numbered in this order."""
    numbered = [part._replace(expiry=0 * part.expiry + i) for i, part in enumerate(parts)]
    return Legs(*(np.concatenate(column, axis=-1) for column in zip(*numbered, strict=True)))
