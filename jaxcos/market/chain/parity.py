"""Forwards and discount factors from put–call parity.

A pair is a call and a put of one strike K and expiry. Their prices satisfy C − P = D (F − K), so a
line through one expiry's pairs gives the discount factor D and the forward F.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

ByMaturity: TypeAlias = dict[float, float]  # One number for each expiry, keyed by its years.

# Only this many pairs nearest the money are used. Farther out, one option of each pair is deep in
# the money, so it has a wide spread, is often stale and, if American, is worth exercising.
_NEAREST_PAIRS = 80
# An expiry whose D has a larger standard error is better served by the rates of its neighbours.
_MAX_DISCOUNT_ERROR = 0.002
# Prices contradict parity if |ln D| exceeds the margin plus the rate times the maturity, by more
# than this many standard errors. The limits are wide, to catch only swapped types or wrong units.
_MAX_RATE = 0.6
_LOG_DISCOUNT_MARGIN = 0.02
_STANDARD_ERRORS = 5
# A residual over this many times the median one is an outlier. For normal noise that is 4σ.
_OUTLIER_FACTOR = 6
# A spread counts as at least this share of the median, so that no tight quote dominates the fit.
_MIN_RELATIVE_SPREAD = 0.5
# The share of a pair's spread that is taken as noise in C − P, however well the line fits.
_NOISE_PER_SPREAD = 1 / 8
# With fewer pairs, the residuals of a line say too little about the noise.
_MIN_PAIRS_FOR_NOISE = 5


class Pairs(NamedTuple):
    """One expiry's strikes that have both a call and a put."""

    strike: np.ndarray
    call_minus_put: np.ndarray  # At the mids.
    spread: np.ndarray  # The sum of both bid–ask spreads, or zero if the table has none.
    rows: np.ndarray  # The index labels of the calls and of the puts, in two columns.

    def take(self, which: np.ndarray) -> "Pairs":
        return Pairs(*(column[which] for column in self))


def pairs_by_maturity(options: pd.DataFrame) -> dict[float, Pairs]:
    """Each expiry's pairs. Among repeats of an option, the nth call goes with the nth put."""
    priced = options.filter(["maturity", "strike", "call", "price", "bid", "ask"])
    priced = priced[priced["price"] > 0]
    names = "maturity", "strike", "call", "price"
    maturity, strike, call, price = (priced[name].to_numpy() for name in names)
    spread = (priced["ask"] - priced["bid"]).to_numpy() if "bid" in priced else np.zeros(len(price))
    occurrence = priced.groupby([maturity, strike, call], sort=False).cumcount().to_numpy()

    # Sorted by maturity, strike, occurrence and type, each put stands just before its call.
    order = np.lexsort((call, occurrence, strike, maturity))
    puts, calls = order[:-1], order[1:]
    is_pair = np.all([key[puts] == key[calls] for key in (maturity, strike, occurrence)], axis=0)
    table_order = np.argsort(calls[is_pair])
    puts, calls = puts[is_pair][table_order], calls[is_pair][table_order]
    pairs = Pairs(
        strike=strike[calls],
        call_minus_put=price[calls] - price[puts],
        spread=spread[calls] + spread[puts],
        rows=priced.index.to_numpy()[np.column_stack([calls, puts])],
    )
    positions = pd.Series(calls).groupby(maturity[calls]).indices
    return {
        float(years): pairs.take(np.asarray(positions[years]))
        for years in np.unique(maturity[calls])
    }


def parity_forwards(
    pairs: dict[float, Pairs], discounts: ByMaturity | None = None
) -> tuple[ByMaturity, ByMaturity]:
    """The forwards and the discount factors, without any expiry whose prices contradict parity.

    Known `discounts` are used as they are. Otherwise an expiry with too few strikes to fix its own
    takes the rate of its neighbours, and if no expiry fixes one, the discounts returned are empty.
    """
    consistent: dict[float, Pairs] = {}
    rates: ByMaturity = {}
    for maturity in sorted(pairs):
        near = _nearest_the_money(pairs[maturity])
        discount, error = _fit_discount(near)
        limit = np.exp(_LOG_DISCOUNT_MARGIN + _MAX_RATE * maturity)
        margin = _STANDARD_ERRORS * error
        if 1 / limit - margin <= discount <= limit + margin:
            consistent[maturity] = near
            if error < _MAX_DISCOUNT_ERROR:
                rates[maturity] = -np.log(discount) / maturity
    if discounts is None:
        discounts = {}
        if rates:
            for maturity in consistent:
                rate = np.interp(maturity, list(rates), list(rates.values()))
                discounts[maturity] = float(np.exp(-maturity * rate))
    forwards = {}
    for maturity, near in consistent.items():
        estimates = near.strike + near.call_minus_put / discounts.get(maturity, 1.0)
        weight = _weights(near, residual=estimates - np.median(estimates))
        forwards[maturity] = float(np.average(estimates, weights=weight))
    return forwards, discounts


def _nearest_the_money(pairs: Pairs) -> Pairs:
    return pairs.take(np.argsort(np.abs(pairs.call_minus_put), kind="stable")[:_NEAREST_PAIRS])


def _weights(pairs: Pairs, residual: np.ndarray) -> np.ndarray:
    """Each pair's weight in least squares: its inverse squared spread, or zero for an outlier."""
    median_spread = np.median(pairs.spread)
    if median_spread:
        relative_spread = np.maximum(pairs.spread / median_spread, _MIN_RELATIVE_SPREAD)
    else:
        relative_spread = np.ones(len(residual))
    size = np.abs(residual) / relative_spread
    rounding = 1e-12 * np.max(pairs.strike)  # Exact prices must not be outliers by rounding alone.
    limit = _OUTLIER_FACTOR * np.median(size) + _NOISE_PER_SPREAD * median_spread + rounding
    return np.where(size <= limit, 1.0, 0.0) / relative_spread**2


def _fit_discount(pairs: Pairs) -> tuple[float, float]:
    """D and its standard error, from the slope of C − P against K.

    A repeated-median line finds the outliers, and weighted least squares fits the other pairs.
    """
    if len(pairs.strike) < 2:
        return 1.0, np.inf
    robust_slope = _repeated_median_slope(pairs.strike, pairs.call_minus_put)
    intercepts = pairs.call_minus_put - robust_slope * pairs.strike
    weight = _weights(pairs, residual=intercepts - np.median(intercepts))
    x = pairs.strike - np.average(pairs.strike, weights=weight)
    y = pairs.call_minus_put - np.average(pairs.call_minus_put, weights=weight)
    sum_of_squares = np.sum(weight * x**2)
    slope = np.sum(weight * x * y) / sum_of_squares
    kept = np.count_nonzero(weight)
    degrees_of_freedom = max(kept - 2, 1)
    noise = np.sqrt(np.sum(weight * (y - slope * x) ** 2) / degrees_of_freedom)
    if kept < _MIN_PAIRS_FOR_NOISE:
        noise = max(noise, _NOISE_PER_SPREAD * np.median(pairs.spread))
    return float(-slope), float(noise / np.sqrt(sum_of_squares))


def _repeated_median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """The median, over the points, of the median slope from that point to each of the others."""
    count = len(x)
    off_diagonal = ~np.eye(count, dtype=bool)
    rise = np.subtract.outer(y, y)[off_diagonal].reshape(count, -1)
    run = np.subtract.outer(x, x)[off_diagonal].reshape(count, -1)
    return float(np.median(np.median(rise / run, axis=1)))
