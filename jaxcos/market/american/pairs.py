"""The calls and puts of equal strike and expiry, which are all that shows the market."""

from typing import NamedTuple

import numpy as np

# Farther from the money, in deviations, one leg has no vol to speak of and the other is stale.
_REACH = 2
_FEWEST = 6


class Chain(NamedTuple):
    """One entry a quote. `price` is the mid where there is a bid and an ask."""

    strike: np.ndarray
    maturity: np.ndarray
    call: np.ndarray
    price: np.ndarray
    bid: np.ndarray | None = None
    ask: np.ndarray | None = None

    def as_arrays(self) -> "Chain":
        """Whatever sequences it holds, as NumPy's."""
        strike, maturity, price = (np.asarray(x, float) for x in (*self[:2], self.price))
        bid, ask = (None if x is None else np.asarray(x, float) for x in self[4:])
        return Chain(strike, maturity, np.asarray(self.call, bool), price, bid, ask)


class Pairs(NamedTuple):
    """Strikes on the last axis. `price` and `noise` have a row of calls and a row of puts."""

    expiry: np.ndarray  # Numbers the expiries from 0.
    strike: np.ndarray
    price: np.ndarray
    noise: np.ndarray  # Half the spread, or what stands in for it.

    def take(self, which: np.ndarray) -> "Pairs":
        return Pairs(*(column[..., which] for column in self))


def pairs_by_expiry(chain: Chain, expiry: np.ndarray) -> dict[int, Pairs]:
    """Each expiry's pairs in the order of their strikes, for those that have any."""
    strike, maturity, call, price, bid, ask = chain
    half = np.zeros_like(price) if bid is None or ask is None else np.nan_to_num(ask - bid) / 2
    rows = np.flatnonzero((strike > 0) & (maturity > 0) & (price > 0) & np.isfinite(price))
    rows = rows[np.lexsort((~call[rows], strike[rows], expiry[rows]))]
    first, second = rows[:-1], rows[1:]
    paired = (expiry[first] == expiry[second]) & (strike[first] == strike[second])
    legs = np.stack([first, second])[:, paired & call[first] & ~call[second]]
    pairs = Pairs(expiry[legs[0]], strike[legs[0]], price[legs], half[legs])

    found = {}
    for part in np.split(np.arange(legs.shape[1]), np.flatnonzero(np.diff(pairs.expiry)) + 1):
        if len(part):
            own = pairs.take(part)
            # A locked or missing spread does not make a price exact.
            least = max(np.median(own.noise.min(0)) / 2, 1e-5 * np.median(own.strike))
            found[int(own.expiry[0])] = own._replace(noise=np.maximum(own.noise, least))
    return found


def nearest(pairs: Pairs, count: int) -> Pairs:
    """The pairs of one expiry that are nearest to the money."""
    return pairs.take(np.argsort(np.abs(pairs.price[0] - pairs.price[1]), kind="stable")[:count])


def rough_forward(pairs: Pairs) -> float:
    """By put–call parity at the money, where neither the discount nor the premium is large."""
    near = nearest(pairs, 3)
    each = near.strike + near.price[0] - near.price[1]
    return float(np.median(np.where(each > 0, each, near.strike)))


def spread_out(pairs: Pairs, count: int) -> Pairs:
    """Up to `count` pairs of one expiry, from well in the money to well out of it."""
    forward = rough_forward(pairs)
    # A straddle at the money costs 0.8 deviations.
    deviation = np.median(nearest(pairs, 3).price.sum(0)) / (0.8 * forward)
    distance = np.abs(np.log(pairs.strike / forward)) / deviation
    rows = np.flatnonzero(distance <= max(_REACH, np.sort(distance)[:_FEWEST][-1]))
    return pairs.take(
        rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)]
    )


def joined(parts: list[Pairs]) -> Pairs:
    """Several expiries' pairs as one, with the expiries numbered in this order."""
    numbered = [part._replace(expiry=0 * part.expiry + i) for i, part in enumerate(parts)]
    return Pairs(*(np.concatenate(column, axis=-1) for column in zip(*numbered, strict=True)))
