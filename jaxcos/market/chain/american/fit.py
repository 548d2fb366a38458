"""The rates and forwards at which each call and its put have one vol, by Gauss–Newton.

The unknowns are a vol for each pair, and a forward and a rate for each expiry. A step eliminates
them in that order. One expiry says little about its rate, so the rates are taken to wander from
one expiry to the next like a random walk. Nothing is assumed of their level.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.market.chain.american.black import Pricer, implied_vol
from jaxcos.market.chain.american.pairs import Legs
from jaxcos.methods.american.value import Options

# How far the rate wanders as √T grows by one.
_RATE_DRIFT = 0.01
# The error of a discount that no number of strikes removes, as from the hour of settlement.
_DISCOUNT_ERROR = 2e-4
# A continuous dividend misses when a cash one is paid, and so the discount by about half of one.
_YEARS_BETWEEN_DIVIDENDS = 0.25
# Mids are never trusted to be nearer to the truth than this share of half the spread.
LEAST_SCATTER = 0.05
_BUMP = 1e-5
_MAX_STEPS = 12


class Expiries(NamedTuple):
    """One entry an expiry. Several chains may follow each other, each from short to long."""

    maturity: np.ndarray
    forward: np.ndarray
    rate: np.ndarray
    spot: np.ndarray  # Where NaN, it follows from the forward and the dividend.
    dividend: np.ndarray  # Where NaN too, the dividend is the rate: the underlying is a future.

    def take(self, rows: list[int]) -> "Expiries":
        return Expiries(*(column[rows] for column in self))

    def are_futures(self) -> np.ndarray:
        return np.isnan(self.spot) & np.isnan(self.dividend)

    def spots(self) -> np.ndarray:
        carry = np.nan_to_num(self.rate - self.dividend)
        implied = self.forward * np.exp(-carry * self.maturity)
        return np.where(np.isnan(self.spot), implied, self.spot)

    def dividends(self) -> np.ndarray:
        return self.rate - np.log(self.forward / self.spots()) / self.maturity


class Fit(NamedTuple):
    expiries: Expiries
    rate_error: np.ndarray  # The standard error.
    residual: np.ndarray  # Of each pair, in half spreads.


def fit_pairs(pricer: Pricer, pairs: Legs, start: Expiries, free_rate: bool) -> Fit:
    """Move the forwards, and the rates if they are free."""
    expiries, index, count = start, pairs.expiry, len(start.maturity)
    sigma = _first_vols(pairs, start)
    rate_error = np.full(count, np.inf)

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(index, terms, count)

    for _ in range(_MAX_STEPS):
        columns = _linearise(pricer, pairs, expiries, sigma, free_rate)
        miss, vega, *slopes = columns
        # Across the two legs' vegas lies the part of a miss that no vol can mend.
        size = np.maximum(np.hypot(*vega), 1e-12)
        residual, by_forward, by_rate = (
            (vega[1] * x[0] - vega[0] * x[1]) / size for x in (miss, *slopes)
        )
        weight = _weights(residual, index, count)

        stiffness = total(weight * by_forward**2) + 1e-12
        shift, lean = (total(weight * by_forward * x) / stiffness for x in (residual, by_rate))
        residual, by_rate = residual - shift[index] * by_forward, by_rate - lean[index] * by_forward
        d_rate = np.zeros(count)
        if free_rate:
            information, pull = (total(weight * by_rate * x) for x in (by_rate, -residual))
            rate, rate_error = _smooth_rates(expiries, information, pull)
            longest_step = 0.03 + np.abs(expiries.rate) / 2
            d_rate = np.clip(rate - expiries.rate, -longest_step, longest_step)
        d_forward = np.clip(-shift - lean * d_rate, -0.1, 0.1)
        miss = miss + slopes[0] * d_forward[index][None] + slopes[1] * d_rate[index][None]
        d_sigma = np.clip(-(vega * miss).sum(0) / size**2, -0.5, 0.5)

        sigma = sigma * np.exp(d_sigma)
        forward = expiries.forward * np.exp(d_forward)
        expiries = expiries._replace(forward=forward, rate=expiries.rate + d_rate)
        settled = (np.abs(d_rate) <= rate_error / 2) & (np.abs(d_forward) < 3e-4)
        if settled.all() and np.median(np.abs(d_sigma)) < 3e-3:
            break
    return Fit(expiries, rate_error, residual)


def _options(pairs: Legs, expiries: Expiries, sigma: np.ndarray) -> np.ndarray:
    """The numbers of `Options` as rows, with a column for each pair."""
    market = np.stack([expiries.spots(), expiries.maturity, expiries.rate, expiries.dividends()])
    spot, maturity, rate, dividend = market[:, pairs.expiry]
    return np.stack([spot, pairs.strike, maturity, rate, dividend, sigma])


def _first_vols(pairs: Legs, expiries: Expiries) -> np.ndarray:
    """The European vol of each pair's cheaper leg."""
    options = Options._make([*_options(pairs, expiries, pairs.strike), np.less(*pairs.price)])
    return np.nan_to_num(implied_vol(pairs.price.min(0), options, american=False)[0], nan=0.3)


def _linearise(
    pricer: Pricer, pairs: Legs, expiries: Expiries, sigma: np.ndarray, free_rate: bool
) -> list[np.ndarray]:
    """Each leg's miss in half spreads, and its derivatives by ln σ, ln F and r."""
    points = [
        (expiries, sigma),
        (expiries, sigma * (1 + _BUMP)),
        (expiries._replace(forward=expiries.forward * (1 + _BUMP / 10)), sigma),
        (expiries._replace(rate=expiries.rate + _BUMP), sigma),
    ][: 3 + free_rate]
    numbers = np.concatenate([np.tile(_options(pairs, *point), 2) for point in points], axis=1)
    call = np.tile(np.repeat([True, False], len(sigma)), len(points))
    value, *bumped = pricer(Options._make([*numbers, call])).reshape(len(points), 2, -1)
    slopes = [(x - value) / h for x, h in zip(bumped, (_BUMP, _BUMP / 10, _BUMP), strict=False)]
    columns = [value - pairs.price, *slopes, 0 * value][:4]
    return [np.nan_to_num(x / pairs.noise) for x in columns]


def _weights(residual: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """Inverse variances from each expiry's scatter, which fall off for outliers."""
    sizes = np.bincount(index, minlength=count)
    ranked = np.abs(residual)[np.lexsort((np.abs(residual), index))]
    scatter = 1.5 * ranked[np.cumsum(sizes) - (sizes + 1) // 2]
    # A few residuals, less two unknowns, cannot show that the mids are better than their spreads.
    variance = scatter**2 + LEAST_SCATTER**2 + 1 / np.maximum(sizes - 2, 1) ** 2
    return 1 / (variance[index] + residual**2 / 4)


def _smooth_rates(
    expiries: Expiries, information: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rates and standard errors, given that each expiry alone would move by pull/information."""
    maturity, rate = expiries.maturity, expiries.rate
    gaps = np.diff(np.sqrt(maturity))
    # Only a chain's longest expiry shows its dividend clear of that error.
    ends = np.flatnonzero(np.append(gaps <= 0, True))
    dividend = expiries.dividends()[np.repeat(ends, np.diff(ends, prepend=-1))]
    paid = np.maximum(dividend, 0) * np.minimum(maturity[ends[-1]], _YEARS_BETWEEN_DIVIDENDS)
    model_error = (
        np.hypot(_DISCOUNT_ERROR, np.where(expiries.are_futures(), 0, paid / 2)) / maturity
    )
    own = np.stack([information, information * rate + pull]) / (1 + information * model_error**2)

    def from_earlier(own: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """An information filter's precision and weighted rate, before each expiry's own."""
        carried = np.zeros_like(own)
        for i, gap in enumerate(gaps):
            if gap > 0:
                known = carried[:, i] + own[:, i]
                carried[:, i + 1] = known / (1 + known[0] * _RATE_DRIFT**2 * gap)
        return carried

    later = from_earlier(own[:, ::-1], gaps[::-1])[:, ::-1]
    precision, weighted = own + from_earlier(own, gaps) + later
    # Where nothing is known, this leaves the rate as it is, with an error of 100%.
    return (weighted + rate) / (precision + 1), (precision + 1) ** -0.5
