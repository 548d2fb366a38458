"""Whether a chain's prices show early exercise.

For European options, call less put is linear in the strike. Early exercise makes it curve, and
steepens it as a lower interest rate would. It steepens it most in a short expiry, and in one that
ends soon after a dividend, before which calls are exercised.
"""

import numpy as np

from jaxcos.market.chain.american.black import american_price
from jaxcos.market.chain.american.fit import (
    CAUCHY_SCALE,
    MIN_SCATTER,
    ExpiryMarkets,
    scatter_from_median,
)
from jaxcos.market.chain.american.hypotheses import (
    SIGNIFICANT_MISFIT,
    fit_hypotheses,
    hypotheses_for,
    misfits,
    rejection_level,
    sampled_expiries,
)
from jaxcos.market.chain.american.pairs import PairQuotes, evenly_spaced_pairs
from jaxcos.market.chain.arrays import median, repeated_median_slope
from jaxcos.market.chain.parity import ParityRates
from jaxcos.market.chain.rates import LOWEST_RATE
from jaxcos.methods.american.value import european_price

# A rate is below a level if it is so by this many standard errors.
_STANDARD_ERRORS = 2
# Rates that differ by more than this, beyond their errors, are not those of a flat curve.
_CLEAR_RATE_GAP = 0.01
# A line has two parameters, so with fewer pairs one stale quote would look like curvature.
_MIN_PAIRS = 4
# Curvature is measured on up to this many pairs an expiry. A line then leaves 58 degrees of
# freedom, so the two further terms of a cubic remove only about 2/58 of pure noise.
_CURVATURE_PAIRS = 60
# American prices win only by halving the misfit of parity. They are not tried if a cubic removes
# less than this share, which leaves a wide margin for a cubic's being the wrong shape.
_MIN_SHARE_CURVED = 0.2


@np.errstate(all="ignore")
def shows_early_exercise(
    pairs: list[PairQuotes], known: ExpiryMarkets, parity: ParityRates, is_listed: bool
) -> bool:
    """Whether American prices explain each expiry's `pairs` better than European ones do.

    `known` has what is known of the market before any fit, and `parity` the rates that the options
    would have as Europeans. A chain `is_listed` if it names an underlying or has symbols.
    """
    rows = [i for i, expiry in enumerate(pairs) if len(expiry.strike) >= _MIN_PAIRS]
    if not rows:
        return False
    pairs, known = [pairs[i] for i in rows], known.take(rows)
    lowest, highest = _range_of_rates(parity)
    # Short rates have been negative only while long ones were low too.
    has_impossible_rate = lowest < (0 if highest > _CLEAR_RATE_GAP else LOWEST_RATE)
    if not has_impossible_rate and not _is_curved([pairs[i] for i in sampled_expiries(pairs)]):
        return False
    european = fit_hypotheses(european_price, pairs, [known])
    # If parity fits as closely as mids can be trusted, the costly American fits cannot beat it.
    parity_fits = misfits(european, scatter=MIN_SCATTER).min() <= SIGNIFICANT_MISFIT
    if parity_fits and not has_impossible_rate:
        return False
    hypotheses = hypotheses_for(known, likely_future=False)
    american = fit_hypotheses(american_price, pairs, list(hypotheses.values()))
    misfit = misfits(american + european)
    american_misfit = misfit[: len(american)].min()
    european_misfit = misfit[len(american) :].min()
    if not has_impossible_rate:
        return bool(european_misfit > rejection_level(american_misfit))
    # Nearly all listed options are American unless they are on an index. Others may have been
    # priced at a very low rate, but then all their expiries would show it.
    if is_listed or highest - lowest > _CLEAR_RATE_GAP:
        return bool(american_misfit < rejection_level(european_misfit))
    return bool(european_misfit > american_misfit + SIGNIFICANT_MISFIT)


def _range_of_rates(parity: ParityRates) -> tuple[float, float]:
    """An upper confidence limit on the lowest rate, and a lower one on the highest.

    The first pools the expiries up to each one, since a short one is noisy and may be stale.
    """
    precision = 1 / parity.variance()
    cumulative = np.cumsum(precision)
    short = np.cumsum(precision * parity.rate) / cumulative + _STANDARD_ERRORS / np.sqrt(cumulative)
    single = parity.rate - _STANDARD_ERRORS / np.sqrt(precision)
    return np.nanmin(short, initial=np.inf), np.nanmax(single, initial=-np.inf)


def _is_curved(expiries: list[PairQuotes]) -> bool:
    """Whether cubics in the strike fit call less put clearly better than lines do."""
    squares = np.zeros(2)  # The sums of squared residuals, of the lines and of the cubics.
    for expiry in expiries:
        pairs = evenly_spaced_pairs(expiry, _CURVATURE_PAIRS)
        call, put = pairs.price
        x = (pairs.strike - pairs.strike.mean()) / np.ptp(pairs.strike)
        intercepts = call - put - repeated_median_slope(x, call - put) * x
        half_spread = np.hypot(*pairs.half_spread)
        residual = (intercepts - median(intercepts)) / half_spread
        # The weights of the Cauchy loss keep a stale quote from hiding the curvature.
        scatter = scatter_from_median(median(np.abs(residual)))
        root_weight = (scatter**2 + residual**2 / CAUCHY_SCALE) ** -0.5
        residual = residual * root_weight
        powers = np.vander(x, 4, increasing=True) * (root_weight / half_spread)[:, None]
        basis, _ = np.linalg.qr(powers)
        explained = np.cumsum((residual @ basis) ** 2)
        squares += residual @ residual - explained[[1, -1]]
    about_lines, about_cubics = squares
    return bool(about_cubics < (1 - _MIN_SHARE_CURVED) * about_lines)
