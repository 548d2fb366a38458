"""The forwards and rates at which each call and its put have the same vol, by Gauss–Newton.

The unknowns are a vol σ for each pair, and a forward F and an interest rate r for each expiry. Each
step eliminates them in that order, so no linear system is formed. One expiry says little about its
rate, so the rates are pooled as the module `rates` describes. Price errors are measured in half
bid–ask spreads.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.market.chain.american.black import Pricer, implied_vol
from jaxcos.market.chain.american.pairs import PairQuotes
from jaxcos.market.chain.rates import DISCOUNT_ERROR, pool_estimates
from jaxcos.methods.american.value import BlackOptions

# A continuous dividend ignores when the cash ones are paid, which biases the discount factor by
# about half of one payment. Dividends are taken to be quarterly.
_YEARS_BETWEEN_DIVIDENDS = 0.25

# Mids are never taken to be more accurate than this share of half the spread.
MIN_SCATTER = 0.05
# The standard deviation of normal noise is about this multiple of its median absolute value.
_SCATTER_PER_MEDIAN = 1.5
# Residuals get the Cauchy loss c ln(1 + x²/c), in standard deviations x, with this c. It is x² up
# to about two deviations, and grows only logarithmically for an outlier.
CAUCHY_SCALE = 4

# The steps of the finite differences. A price curves far more in ln F than in ln σ or r, so the
# forward's step is smaller.
_BUMP = 1e-5
_FORWARD_BUMP = _BUMP / 10
# Each step is limited, since the linearisation holds only nearby. A rate may also move by half its
# own size, so that a high one is reached in a few steps.
_MAX_LOG_VOL_STEP = 0.5
_MAX_LOG_FORWARD_STEP = 0.1
_MAX_RATE_STEP = 0.03
# The iteration stops after steps this small. The error left is much smaller than the last step.
_LOG_VOL_TOLERANCE = 3e-3
_LOG_FORWARD_TOLERANCE = 3e-4
_MAX_STEPS = 12  # Bounds the time spent on a hypothesis that the prices do not fit.
_DEFAULT_VOL = 0.3  # The first guess for a pair whose price gives none.
_TINY = 1e-12  # Prevents a division by zero where prices do not depend on an unknown.


class ExpiryMarkets(NamedTuple):
    """The market of each expiry, from the shortest to the longest.

    Several such term structures may follow each other, and are then fitted independently in one
    call. A new one starts wherever the maturity does not rise.
    """

    maturity: np.ndarray
    forward: np.ndarray
    rate: np.ndarray  # NaN while it is unknown.
    spot: np.ndarray  # Where NaN, the spot follows from the forward and the dividend.
    dividend: np.ndarray  # Where NaN too, the underlying is a future: its dividend is the rate.

    def take(self, rows: list[int] | np.ndarray) -> "ExpiryMarkets":
        return ExpiryMarkets(*(column[rows] for column in self))

    def are_futures(self) -> np.ndarray:
        return np.isnan(self.spot) & np.isnan(self.dividend)

    def spots(self) -> np.ndarray:
        """Today's price of what exercise delivers, for each expiry."""
        carry = np.nan_to_num(self.rate - self.dividend)
        implied = self.forward * np.exp(-carry * self.maturity)
        return np.where(np.isnan(self.spot), implied, self.spot)

    def dividends(self) -> np.ndarray:
        """The continuous dividend yield that leads from each spot to its forward."""
        return self.rate - np.log(self.forward / self.spots()) / self.maturity


class PairFit(NamedTuple):
    markets: ExpiryMarkets
    rate_error: np.ndarray  # The standard error of each rate; infinite if rates were not fitted.
    residual: np.ndarray  # Of each pair, in half spreads.


class _Linearisation(NamedTuple):
    """Model prices less mids, and their derivatives, with a row of calls and a row of puts."""

    error: np.ndarray
    by_vol: np.ndarray  # By ln σ.
    by_forward: np.ndarray  # By ln F.
    by_rate: np.ndarray  # Zero if rates are not fitted.


def fit_pairs(pricer: Pricer, pairs: PairQuotes, start: ExpiryMarkets, fit_rates: bool) -> PairFit:
    """Fits the forwards, and the rates if `fit_rates`, to the pairs' prices under `pricer`."""
    markets = start
    expiry = pairs.expiry
    count = len(start.maturity)
    sigma = _first_vols(pairs, start)
    rate_error = np.full(count, np.inf)

    def sum_by_expiry(terms: np.ndarray) -> np.ndarray:
        return np.bincount(expiry, terms, count)

    for _ in range(_MAX_STEPS):
        linear = _linearise(pricer, pairs, markets, sigma, fit_rates)

        # Eliminate the vols. A pair's vol moves its two errors along the vector of its two vegas,
        # so only the component orthogonal to that vector says anything about F and r.
        vega = linear.by_vol
        vega_norm = np.maximum(np.hypot(*vega), _TINY)
        residual = _cross_product(linear.error, vega) / vega_norm
        by_forward = _cross_product(linear.by_forward, vega) / vega_norm
        by_rate = _cross_product(linear.by_rate, vega) / vega_norm
        weight = _robust_weights(residual, expiry, count)

        # Eliminate the forwards, by regressing the residuals and their derivatives by r on their
        # derivatives by ln F, within each expiry.
        forward_information = sum_by_expiry(weight * by_forward**2) + _TINY
        forward_error = sum_by_expiry(weight * by_forward * residual) / forward_information
        forward_per_rate = sum_by_expiry(weight * by_forward * by_rate) / forward_information
        residual = residual - forward_error[expiry] * by_forward
        by_rate = by_rate - forward_per_rate[expiry] * by_forward

        rate_step = np.zeros(count)
        if fit_rates:
            information = sum_by_expiry(weight * by_rate * by_rate)
            score = sum_by_expiry(weight * by_rate * -residual)
            rate, rate_error = _smooth_rates(markets, information, score)
            limit = _MAX_RATE_STEP + np.abs(markets.rate) / 2
            rate_step = np.clip(rate - markets.rate, -limit, limit)

        # Substitute back, for the steps in ln F and then in ln σ.
        forward_step = -forward_error - forward_per_rate * rate_step
        forward_step = np.clip(forward_step, -_MAX_LOG_FORWARD_STEP, _MAX_LOG_FORWARD_STEP)
        error = linear.error + linear.by_forward * forward_step[expiry]
        error = error + linear.by_rate * rate_step[expiry]
        vol_step = -(vega * error).sum(axis=0) / vega_norm**2
        vol_step = np.clip(vol_step, -_MAX_LOG_VOL_STEP, _MAX_LOG_VOL_STEP)

        sigma = sigma * np.exp(vol_step)
        forward = markets.forward * np.exp(forward_step)
        markets = markets._replace(forward=forward, rate=markets.rate + rate_step)
        if (
            np.all(np.abs(rate_step) <= rate_error / 2)
            and np.all(np.abs(forward_step) < _LOG_FORWARD_TOLERANCE)
            and np.median(np.abs(vol_step)) < _LOG_VOL_TOLERANCE
        ):
            break
    return PairFit(markets, rate_error, residual)


def scatter_from_median(median_residual: float) -> float:
    """The standard deviation of residuals that have this median absolute value, with a floor."""
    return max(_SCATTER_PER_MEDIAN * median_residual, MIN_SCATTER)


def _cross_product(values: np.ndarray, vega: np.ndarray) -> np.ndarray:
    """The cross product of two vectors that each have a call's and a put's component."""
    call_value, put_value = values
    call_vega, put_vega = vega
    return put_vega * call_value - call_vega * put_value


def _options(
    pairs: PairQuotes, markets: ExpiryMarkets, sigma: np.ndarray, call: np.ndarray
) -> BlackOptions:
    """One option of each pair, of the type that `call` says, in its expiry's market."""
    return BlackOptions(
        spot=markets.spots()[pairs.expiry],
        strike=pairs.strike,
        maturity=markets.maturity[pairs.expiry],
        rate=markets.rate[pairs.expiry],
        dividend=markets.dividends()[pairs.expiry],
        sigma=sigma,
        call=call,
    )


def _first_vols(pairs: PairQuotes, markets: ExpiryMarkets) -> np.ndarray:
    """The European vol of each pair's cheaper option, for which early exercise matters least."""
    call_price, put_price = pairs.price
    cheaper = _options(pairs, markets, np.zeros_like(call_price), call=call_price < put_price)
    vols, _ = implied_vol(pairs.price.min(axis=0), cheaper, american=False)
    return np.nan_to_num(vols, nan=_DEFAULT_VOL)


def _linearise(
    pricer: Pricer, pairs: PairQuotes, markets: ExpiryMarkets, sigma: np.ndarray, fit_rates: bool
) -> _Linearisation:
    """The errors and their derivatives by forward differences, all in half spreads."""
    scenarios = [
        (markets, sigma),
        (markets, sigma * (1 + _BUMP)),
        (markets._replace(forward=markets.forward * (1 + _FORWARD_BUMP)), sigma),
    ]
    if fit_rates:
        scenarios.append((markets._replace(rate=markets.rate + _BUMP), sigma))
    # All scenarios go to the pricer as one batch, which pays its fixed cost only once.
    is_call = np.ones(len(sigma), bool)
    batches = []
    for scenario_markets, scenario_sigma in scenarios:
        calls = _options(pairs, scenario_markets, scenario_sigma, is_call)
        batches += [calls, calls._replace(call=~is_call)]
    options = BlackOptions(*map(np.concatenate, zip(*batches, strict=True)))
    prices = pricer(options).reshape(len(scenarios), 2, -1)
    if fit_rates:
        value, at_higher_vol, at_higher_forward, at_higher_rate = prices
    else:
        value, at_higher_vol, at_higher_forward = prices
        at_higher_rate = value

    def in_half_spreads(amount: np.ndarray) -> np.ndarray:
        return np.nan_to_num(amount / pairs.half_spread)

    return _Linearisation(
        error=in_half_spreads(value - pairs.price),
        by_vol=in_half_spreads((at_higher_vol - value) / _BUMP),
        by_forward=in_half_spreads((at_higher_forward - value) / _FORWARD_BUMP),
        by_rate=in_half_spreads((at_higher_rate - value) / _BUMP),
    )


def _robust_weights(residual: np.ndarray, expiry: np.ndarray, count: int) -> np.ndarray:
    """Each pair's weight under the Cauchy loss, with a variance estimated for each expiry."""
    sizes = np.bincount(expiry, minlength=count)
    sorted_by_expiry = np.abs(residual)[np.lexsort((np.abs(residual), expiry))]
    medians = sorted_by_expiry[np.cumsum(sizes) - (sizes + 1) // 2]
    scatter = _SCATTER_PER_MEDIAN * medians
    # With few pairs, F and r can fit the noise, so small residuals do not show that mids are
    # accurate. The last term then keeps the variance near that of half a spread.
    degrees_of_freedom = np.maximum(sizes - 2, 1)
    variance = scatter**2 + MIN_SCATTER**2 + 1 / degrees_of_freedom**2
    return 1 / (variance[expiry] + residual**2 / CAUCHY_SCALE)


def _smooth_rates(
    markets: ExpiryMarkets, information: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and their standard errors, once the expiries' estimates are pooled.

    By itself, each expiry would estimate its rate as the present one plus score / information,
    with the variance 1 / information.
    """
    rate = markets.rate
    measured = np.stack([information, information * rate + score])
    # The divisor adds the systematic variance.
    measured = measured / (1 + information * _systematic_rate_error(markets) ** 2)
    precision, weighted_rate = pool_estimates(markets.maturity, measured)
    # A prior at the present rate, with a standard error of 100%, serves where nothing is known.
    return (weighted_rate + rate) / (precision + 1), (precision + 1) ** -0.5


def _systematic_rate_error(markets: ExpiryMarkets) -> np.ndarray:
    """The error in each expiry's rate that more strikes would not reduce."""
    maturity = markets.maturity
    # The yield is that of each term structure's longest expiry, which averages the most payments.
    longest = np.flatnonzero(np.append(np.diff(maturity) <= 0, True))
    dividend = markets.dividends()[np.repeat(longest, np.diff(longest, prepend=-1))]
    payment = np.maximum(dividend, 0) * np.minimum(maturity[-1], _YEARS_BETWEEN_DIVIDENDS)
    dividend_error = np.where(markets.are_futures(), 0, payment / 2)
    return np.hypot(DISCOUNT_ERROR, dividend_error) / maturity
