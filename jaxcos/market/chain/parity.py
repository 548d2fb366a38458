"""Forwards and discount factors from put–call parity.

A pair is a call and a put of one strike K and expiry. Their prices satisfy C − P = D (F − K), so a
line through one expiry's pairs gives the discount factor D and the forward F.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcos.market.chain.arrays import median, occurrences, repeated_median_slope
from jaxcos.market.chain.rates import (
    DISCOUNT_ERROR,
    MAX_RATE_ERROR,
    pool_estimates,
    smooth_forward_rates,
)

ByMaturity: TypeAlias = dict[float, float]  # One number for each expiry, keyed by its years.

# Only this many pairs nearest the money are used. Farther out, one option of each pair is deep in
# the money, so it has a wide spread, is often stale and, if American, is worth exercising.
_NEAREST_PAIRS = 80
# A rate with a smaller standard error is kept as it is, since neighbours could add little to it
# and would flatten a true step in the curve, as at the turn of a year.
_PRECISE_RATE_ERROR = 0.001
# Quotes are not independent, so precise rates scatter by about this many of their standard errors.
_ERROR_MULTIPLE = 3
# Stale quotes can put a discount factor this far off, however well they lie on a line.
_STALE_DISCOUNT_ERROR = 0.01
# A rate's standard error is raised until the rate lies within this many of them of a first curve,
# which is fitted with that allowance for stale quotes.
_MAX_RATE_DEVIATION = 3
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

    def nearest_the_money(self, count: int) -> "Pairs":
        """The `count` pairs with the smallest |C − P|. Those that tie keep their order."""
        return self.take(np.argsort(np.abs(self.call_minus_put), kind="stable")[:count])

    def forwards(self, discount: float = 1.0) -> np.ndarray:
        """The forward that each pair implies, K + (C − P) / D. By default D is ignored."""
        return self.strike + self.call_minus_put / discount


class ImpliedCarry(NamedTuple):
    """What the prices of calls and puts imply for each expiry."""

    forwards: ByMaturity
    discounts: ByMaturity  # Empty if the prices do not fix the rate.
    rate_error: float  # The standard error of the best-determined rate, or 0 if rates were given.


class ParityRates(NamedTuple):
    """The rate that each expiry has by itself, for those whose prices do not contradict parity."""

    maturity: np.ndarray
    rate: np.ndarray
    error: np.ndarray  # The standard error, which is infinite for an expiry with one pair.

    def variance(self) -> np.ndarray:
        """Each rate's variance, with the error that no number of strikes removes."""
        return self.error**2 + (DISCOUNT_ERROR / self.maturity) ** 2


class _Line(NamedTuple):
    """The fit of C − P against K in one expiry."""

    discount: float
    noise: float  # The standard deviation of a residual.
    spread: float  # The median spread of the pairs.
    error_per_noise: float  # The standard error of the discount factor if the noise is 1.
    inliers: int  # The number of pairs that are not outliers.


def pairs_by_maturity(options: pd.DataFrame) -> dict[float, Pairs]:
    """Each expiry's pairs. Among repeats of an option, the nth call goes with the nth put."""
    is_priced = options["price"].to_numpy() > 0

    def column(name: str) -> np.ndarray:
        return options[name].to_numpy()[is_priced]

    maturity, strike, call, price = map(column, ("maturity", "strike", "call", "price"))
    spread = column("ask") - column("bid") if "bid" in options else np.zeros(len(price))
    occurrence = occurrences(maturity, strike, call)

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
        rows=options.index.to_numpy()[is_priced][np.column_stack([calls, puts])],
    )
    years = maturity[calls]
    return {each: pairs.take(np.flatnonzero(years == each)) for each in np.unique(years).tolist()}


def parity_carry(
    pairs: dict[float, Pairs], own: ParityRates, discounts: ByMaturity | None
) -> ImpliedCarry:
    """The forwards and the discount factors, without any expiry whose prices contradict parity.

    `own` are the `parity_rates` of the pairs. Known `discounts` are used as they are.
    """
    rate_error = 0.0
    if discounts is None:
        discounts, rate_error = _pooled_discounts(own)
    forwards = {}
    for maturity in own.maturity.tolist():
        near = pairs[maturity].nearest_the_money(_NEAREST_PAIRS)
        estimates = near.forwards(discounts.get(maturity, 1.0))
        weight = _weights(near, residual=estimates - median(estimates))
        forwards[maturity] = float(weight @ estimates / weight.sum())
    return ImpliedCarry(forwards, discounts, rate_error)


def parity_rates(pairs: dict[float, Pairs]) -> ParityRates:
    """Each expiry's own rate, from the slope of its line."""
    lines = {
        years: _fit_line(pairs[years].nearest_the_money(_NEAREST_PAIRS)) for years in sorted(pairs)
    }
    lines = {years: line for years, line in lines.items() if _is_plausible(line, years)}
    # A few pairs can lie on a line by chance. So no expiry is taken to be less noisy, for its
    # spreads, than the chain's typical one.
    relative_noises = [
        line.noise / (line.spread or 1)
        for line in lines.values()
        if line.inliers >= (2 if line.spread else _MIN_PAIRS_FOR_NOISE)
    ]
    typical = median(np.array(relative_noises)) if relative_noises else 0.0
    rates, errors = np.zeros(len(lines)), np.full(len(lines), np.inf)
    for i, (years, line) in enumerate(lines.items()):
        if line.inliers > 1 and line.discount > 0:
            noise = max(line.noise, typical * (line.spread or 1))
            rates[i] = -np.log(line.discount) / years
            errors[i] = noise * line.error_per_noise / (min(line.discount, 1) * years)
    return ParityRates(np.array(list(lines)), rates, errors)


def _is_plausible(line: _Line, maturity: float) -> bool:
    """Whether some interest rate could give the line's slope."""
    limit = np.exp(_LOG_DISCOUNT_MARGIN + _MAX_RATE * maturity)
    margin = _STANDARD_ERRORS * line.noise * line.error_per_noise
    return bool(1 / limit - margin <= line.discount <= limit + margin)


def _pooled_discounts(own: ParityRates) -> tuple[ByMaturity, float]:
    """The discount factors, or none if no rate is fixed; and the least standard error of a rate."""
    if not np.any(np.isfinite(own.error)):
        return {}, np.inf

    def pooled(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their precisions, if each expiry's own rate has this variance."""
        measured = np.stack([1 / variance, own.rate / variance])
        precision, weighted = pool_estimates(own.maturity, measured)
        return weighted / precision, precision

    # A first curve leans on the long expiries. A rate far from it is less precise than it seems.
    variance = own.variance()
    first, _ = pooled(variance + (_STALE_DISCOUNT_ERROR / own.maturity) ** 2)
    rate, precision = pooled(np.maximum(variance, ((own.rate - first) / _MAX_RATE_DEVIATION) ** 2))
    rate_error = float(min(own.error.min(), precision.max() ** -0.5))
    if rate_error >= MAX_RATE_ERROR:
        return {}, np.inf
    is_precise = own.error < _PRECISE_RATE_ERROR
    error = np.where(is_precise, _ERROR_MULTIPLE * own.error, precision**-0.5)
    rate = smooth_forward_rates(own.maturity, np.where(is_precise, own.rate, rate), error)
    discounts = np.exp(-rate * own.maturity)
    return dict(zip(own.maturity.tolist(), discounts.tolist(), strict=True)), rate_error


def _weights(pairs: Pairs, residual: np.ndarray) -> np.ndarray:
    """Each pair's weight in least squares: its inverse squared spread, or zero for an outlier."""
    median_spread = median(pairs.spread)
    if median_spread:
        relative_spread = np.maximum(pairs.spread / median_spread, _MIN_RELATIVE_SPREAD)
    else:
        relative_spread = np.ones(len(residual))
    size = np.abs(residual) / relative_spread
    rounding = 1e-12 * pairs.strike.max()  # Exact prices must not be outliers by rounding alone.
    limit = _OUTLIER_FACTOR * median(size) + _NOISE_PER_SPREAD * median_spread + rounding
    return np.where(size <= limit, 1.0, 0.0) / relative_spread**2


def _fit_line(pairs: Pairs) -> _Line:
    """A repeated-median line finds the outliers, and weighted least squares fits the others."""
    spread = median(pairs.spread)
    if len(pairs.strike) < 2:
        return _Line(1.0, noise=0.0, spread=spread, error_per_noise=0.0, inliers=1)
    robust_slope = repeated_median_slope(pairs.strike, pairs.call_minus_put)
    intercepts = pairs.call_minus_put - robust_slope * pairs.strike
    weight = _weights(pairs, residual=intercepts - median(intercepts))
    x, y = (v - weight @ v / weight.sum() for v in (pairs.strike, pairs.call_minus_put))
    sum_of_squares = weight @ x**2
    slope = weight @ (x * y) / sum_of_squares
    kept = int(np.count_nonzero(weight))
    degrees_of_freedom = max(kept - 2, 1)
    noise = np.sqrt(weight @ (y - slope * x) ** 2 / degrees_of_freedom)
    if kept < _MIN_PAIRS_FOR_NOISE:
        noise = max(noise, _NOISE_PER_SPREAD * spread)
    return _Line(float(-slope), float(noise), spread, float(sum_of_squares**-0.5), kept)
