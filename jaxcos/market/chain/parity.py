"""Forwards and discount factors from put–call parity: C − P = D (F − K)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Far from the money one leg is deep in it: wide, often stale and, if American, worth exercising.
_NEAREST_PAIRS = 80
_MAX_DISCOUNT_ERROR = 0.002
_MAX_RATE = 0.6


class Pairs(NamedTuple):
    """One expiry's strikes that have both a call and a put."""

    strike: np.ndarray
    difference: np.ndarray  # C − P at the mids.
    width: np.ndarray  # Of the two spreads together; zero if there are none.
    rows: np.ndarray  # The call's and the put's, in two columns.


def paired(options: pd.DataFrame) -> dict[float, Pairs]:
    """The pairs by maturity. Of repeated options, the nth call goes with the nth put."""
    priced = options.filter(["maturity", "strike", "call", "price", "bid", "ask"])
    priced = priced[priced["price"] > 0]
    names = "maturity", "strike", "call", "price"
    maturity, strike, call, price = (priced[name].to_numpy() for name in names)
    width = (priced["ask"] - priced["bid"]).to_numpy() if "bid" in priced else np.zeros(len(price))
    nth = priced.groupby([maturity, strike, call], sort=False).cumcount().to_numpy()
    order = np.lexsort((call, nth, strike, maturity))
    puts, calls = order[:-1], order[1:]
    match = np.all([key[puts] == key[calls] for key in (maturity, strike, nth)], axis=0)
    first_listed = np.argsort(calls[match])
    puts, calls = puts[match][first_listed], calls[match][first_listed]
    rows = priced.index.to_numpy()[np.column_stack([calls, puts])]
    columns = strike[calls], price[calls] - price[puts], width[calls] + width[puts], rows
    expiries: dict[Any, Any] = pd.Series(calls).groupby(maturity[calls]).indices
    return {float(years): Pairs(*(c[at] for c in columns)) for years, at in expiries.items()}


def parity_forwards(
    pairs: dict[float, Pairs], discounts: dict[float, float] | None = None
) -> tuple[dict[float, float], dict[float, float]]:
    """Forwards and discounts by maturity, leaving out any expiry whose prices contradict parity.

    Known `discounts` are used as they are. An expiry with too few strikes to show its own takes
    the rate of its neighbours; if no expiry shows one, the discounts returned are empty.
    """
    pairs = {maturity: _nearest(pairs[maturity]) for maturity in sorted(pairs)}
    rates = {}
    for maturity, near in list(pairs.items()):
        discount, error = _slope(near)
        limit = np.exp(0.02 + _MAX_RATE * maturity)
        if not 1 / limit - 5 * error <= discount <= limit + 5 * error:
            del pairs[maturity]
        elif error < _MAX_DISCOUNT_ERROR:
            rates[maturity] = -np.log(discount) / maturity
    if discounts is None:
        known = [*rates], [*rates.values()]
        discounts = {t: float(np.exp(-t * np.interp(t, *known))) for t in pairs} if rates else {}
    forwards = {}
    for maturity, near in pairs.items():
        each = near.strike + near.difference / discounts.get(maturity, 1.0)
        weight = _weights(near, each - np.median(each))
        forwards[maturity] = float(np.average(each, weights=weight))
    return forwards, discounts


def _nearest(pairs: Pairs) -> Pairs:
    near = np.argsort(np.abs(pairs.difference), kind="stable")[:_NEAREST_PAIRS]
    return Pairs(*(column[near] for column in pairs))


def _weights(pairs: Pairs, residual: np.ndarray) -> np.ndarray:
    """Inverse squared spreads, and zero for the outliers."""
    typical = np.median(pairs.width)
    scale = np.maximum(pairs.width / typical, 0.5) if typical else np.ones(len(residual))
    size = np.abs(residual) / scale
    rounding = 1e-12 * np.max(pairs.strike)
    return (size <= 6 * np.median(size) + typical / 8 + rounding) / scale**2


def _slope(pairs: Pairs) -> tuple[float, float]:
    """D and its standard error: weighted least squares on what a repeated-median line accepts."""
    strike, difference, width, _ = pairs
    count = len(strike)
    if count < 2:
        return 1.0, np.inf
    others = ~np.eye(count, dtype=bool)
    rise, run = (np.subtract.outer(x, x)[others].reshape(count, -1) for x in (difference, strike))
    level = difference - np.median(np.median(rise / run, axis=1)) * strike
    weight = _weights(pairs, level - np.median(level))
    x, y = (column - np.average(column, weights=weight) for column in (strike, difference))
    spread = np.sum(weight * x**2)
    slope = np.sum(weight * x * y) / spread
    kept = np.count_nonzero(weight)
    noise = np.sqrt(np.sum(weight * (y - slope * x) ** 2) / max(kept - 2, 1))
    if kept < 5:  # Too few residuals to measure the noise by.
        noise = max(noise, np.median(width) / 8)
    return float(-slope), float(noise / np.sqrt(spread))
