"""The forwards and rates of an American chain.

In this module `pairs` has the calls and puts of each expiry, and `known` has what is known of each
expiry's market before any fit.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.market.chain.american.black import american_price
from jaxcos.market.chain.american.fit import ExpiryMarkets, fit_pairs
from jaxcos.market.chain.american.hypotheses import (
    extrapolated_spot,
    fill_unknown_rates,
    fit_hypotheses,
    hypotheses_for,
    misfits,
    rejection_level,
)
from jaxcos.market.chain.american.pairs import (
    PairQuotes,
    evenly_spaced_pairs,
    join_expiries,
    nearest_pairs,
)
from jaxcos.market.chain.rates import MAX_RATE_ERROR, smooth_forward_rates

# The rates are fitted to this many pairs in all, but to no fewer than the second number an expiry.
# More pairs would lower the noise and cost more American prices.
_RATE_PAIRS = 300
_MIN_RATE_PAIRS_PER_EXPIRY = 8
# Each forward is fitted to this many pairs, which is about two strikes on each side of it.
_FORWARD_PAIRS = 4
# A fit whose χ² is within this of the best, or two standard deviations, is about as likely.
_COMPARABLE_MISFIT = 4


class Carry(NamedTuple):
    markets: ExpiryMarkets
    # The standard error of the best-determined rate: 0 if rates were given, ∞ if taken as 0.
    rate_error: float


@np.errstate(all="ignore")
def american_carry(pairs: list[PairQuotes], known: ExpiryMarkets, likely_future: bool) -> Carry:
    """The forwards, and the rates unless they are known, at which calls and puts have one vol.

    Each expiry has its own continuous dividend, which stands for the cash dividends before it.
    """
    hypotheses = hypotheses_for(known, likely_future)
    fits = fit_hypotheses(american_price, pairs, list(hypotheses.values()))
    fits_per_hypothesis = len(fits) // len(hypotheses)
    # The other hypotheses are penalised, so the most likely is kept unless the prices reject it.
    misfit = misfits(fits)
    misfit[fits_per_hypothesis:] = rejection_level(misfit[fits_per_hypothesis:])
    best = int(np.argmin(misfit))
    name = list(hypotheses)[best // fits_per_hypothesis]
    sample = fits[best].markets
    rate = np.interp(known.maturity, sample.maturity, sample.rate)
    start = fill_unknown_rates(hypotheses[name], rate)
    if name == "extrapolated spot":
        # That spot came from rough forwards by parity. Fitted forwards give a better one.
        first_and_last = _fit_forwards([pairs[0], pairs[-1]], start.take([0, -1]))
        start = start._replace(spot=np.full_like(rate, extrapolated_spot(first_and_last)))

    rate_error = 0.0
    if np.isnan(known.rate).all():
        # The rate is the slope of call less put, so it needs strikes far to both sides.
        count = max(_RATE_PAIRS // len(pairs), _MIN_RATE_PAIRS_PER_EXPIRY)
        wide = join_expiries([evenly_spaced_pairs(expiry, count) for expiry in pairs])
        rate_fit = fit_pairs(american_price, wide, start, fit_rates=True)
        # If other hypotheses fit about as well at other rates, that range is uncertainty too.
        comparable_rates = [
            fit.markets.rate[-1]
            for fit, fit_misfit in zip(fits, misfit, strict=True)
            if fit_misfit < misfit.min() + _COMPARABLE_MISFIT
        ]
        rate_error = max(rate_fit.rate_error.min(), np.ptp(comparable_rates) / 2)
        if rate_error < MAX_RATE_ERROR:
            rate = smooth_forward_rates(start.maturity, rate_fit.markets.rate, rate_fit.rate_error)
            start = start._replace(rate=rate)
        else:
            start = start._replace(rate=np.zeros_like(rate))
            rate_error = np.inf
    return Carry(_fit_forwards(pairs, start), rate_error)


def _fit_forwards(pairs: list[PairQuotes], start: ExpiryMarkets) -> ExpiryMarkets:
    """The markets with their forwards fitted, at the rates of `start`.

    Only strikes at the money are used. The final smile switches from puts to calls there, so that
    is where their vols must agree.
    """
    near = join_expiries([nearest_pairs(expiry, _FORWARD_PAIRS) for expiry in pairs])
    return fit_pairs(american_price, near, start, fit_rates=False).markets
