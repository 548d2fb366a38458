"""Hypotheses about the underlying of a chain, and how well each fits a few of its expiries.

An American price depends on what exercise delivers today, and not only on the forward. That may be
a stock at the stated spot, a stock at another spot, or a future.
"""

import numpy as np

from jaxcos.market.chain.american.black import Pricer
from jaxcos.market.chain.american.fit import (
    CAUCHY_SCALE,
    ExpiryMarkets,
    PairFit,
    fit_pairs,
    scatter_from_median,
)
from jaxcos.market.chain.american.pairs import PairQuotes, evenly_spaced_pairs, join_expiries

# A χ² must exceed another by this much, about three standard deviations, to reject a hypothesis.
SIGNIFICANT_MISFIT = 10
# A negative rate tilts call less put against the strike much as early exercise does, so the misfit
# can have two local minima in the rate. Each fit starts from a low and from a high rate.
_STARTING_RATES = (0.01, 0.12)
# For speed, hypotheses are compared on a sample of this many pairs in all.
_SAMPLE_PAIRS = 36
# Early exercise is worth most in long expiries, so the sample takes those at these quantiles.
_SAMPLE_QUANTILES = (0.5, 0.75, 0.95)
# Expiries with fewer pairs leave too few residuals, and are sampled only if there is no other.
_MIN_PAIRS_PER_EXPIRY = 6
# Extrapolating the forwards to today needs a last maturity of this many times the first.
_MIN_MATURITY_RATIO = 1.5


def hypotheses_for(known: ExpiryMarkets, likely_future: bool) -> dict[str, ExpiryMarkets]:
    """The markets under each hypothesis, by its name, with the most likely first."""
    unknown = np.full_like(known.spot, np.nan)
    stocks = {}
    if np.isfinite(known.spot).any():
        stocks["stated spot"] = known
    if known.maturity[-1] < _MIN_MATURITY_RATIO * known.maturity[0]:
        stocks["no dividend"] = known._replace(spot=unknown, dividend=np.zeros_like(unknown))
    else:
        spot = np.full_like(unknown, extrapolated_spot(known))
        stocks["extrapolated spot"] = known._replace(spot=spot)
    future = {"future": known._replace(spot=unknown)}
    return future | stocks if likely_future else stocks | future


def extrapolated_spot(markets: ExpiryMarkets) -> float:
    """The forward at maturity 0, extrapolated at the carry between the first and last expiries."""
    maturity, forward = markets.maturity, markets.forward
    carry = np.log(forward[-1] / forward[0]) / (maturity[-1] - maturity[0])
    return float(forward[0] * np.exp(-carry * maturity[0]))


def fill_unknown_rates(markets: ExpiryMarkets, rate: np.ndarray | float) -> ExpiryMarkets:
    return markets._replace(rate=np.where(np.isnan(markets.rate), rate, markets.rate))


def sampled_expiries(pairs: list[PairQuotes]) -> list[int]:
    """The positions of the few expiries on which hypotheses are compared."""
    eligible = [i for i, expiry in enumerate(pairs) if len(expiry.strike) >= _MIN_PAIRS_PER_EXPIRY]
    eligible = eligible or list(range(len(pairs)))
    return sorted({eligible[int(quantile * len(eligible))] for quantile in _SAMPLE_QUANTILES})


def fit_hypotheses(
    pricer: Pricer, pairs: list[PairQuotes], hypotheses: list[ExpiryMarkets]
) -> list[PairFit]:
    """Fits to a sample of the expiries, ordered by hypothesis and then by starting rate.

    `pairs` has an entry for each expiry. If the rates are known, each hypothesis has one fit.
    """
    fit_rates = bool(np.isnan(hypotheses[0].rate).all())
    rows = sampled_expiries(pairs)
    sample = [evenly_spaced_pairs(pairs[i], _SAMPLE_PAIRS // len(rows)) for i in rows]
    rates = _STARTING_RATES if fit_rates else _STARTING_RATES[:1]
    starts = [fill_unknown_rates(each.take(rows), rate) for each in hypotheses for rate in rates]

    # All the fits run as one, each on its own copy of the sample, so that they share pricer calls.
    all_starts = ExpiryMarkets(*np.concatenate(starts, axis=1))
    fit = fit_pairs(pricer, join_expiries(sample * len(starts)), all_starts, fit_rates)
    expiries_of_each = np.split(np.arange(len(all_starts.maturity)), len(starts))
    residuals_of_each = np.split(fit.residual, len(starts))
    return [
        PairFit(fit.markets.take(expiries), fit.rate_error[expiries], residual)
        for expiries, residual in zip(expiries_of_each, residuals_of_each, strict=True)
    ]


def misfits(fits: list[PairFit], scatter: float | None = None) -> np.ndarray:
    """Each fit's χ² under the Cauchy loss, which keeps an outlier from deciding a comparison.

    `scatter` is the standard deviation of a residual. By default it is that of the best fit.
    """
    residual = np.abs([fit.residual for fit in fits])
    if scatter is None:
        scatter = scatter_from_median(np.median(residual, axis=1).min())
    return CAUCHY_SCALE * np.log1p((residual / scatter) ** 2 / CAUCHY_SCALE).sum(axis=1)


def rejection_level(misfit: np.ndarray) -> np.ndarray:
    """The χ² above which another hypothesis is rejected in favour of one with this `misfit`.

    The factor of 2 allows for errors that the quotes share, which χ² counts as independent.
    """
    return 2 * misfit + SIGNIFICANT_MISFIT
