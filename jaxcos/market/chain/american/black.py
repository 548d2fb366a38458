"""Black's prices of either exercise style and their vols, to well within a tick.

Everything here runs in NumPy, so that reading a file compiles nothing.
"""

from collections.abc import Callable

import numpy as np

from jaxcos.methods.american.discretisation import Discretisation
from jaxcos.methods.american.search import bachelier_guess, search_vol
from jaxcos.methods.american.value import BlackOptions, european_price, price_at, price_bounds
from jaxcos.numerics.types import FloatArray

Pricer = Callable[[BlackOptions], np.ndarray]

# Quotes are rounded to a tick, so far fewer nodes serve here than in the pricer.
_ONE_BOUNDARY = Discretisation(nodes=5, points=5, price_points=8, digits=4, boundaries=1)
_TWO_BOUNDARIES = _ONE_BOUNDARY._replace(boundaries=2)
# Pricing this many options at a time bounds the memory and keeps the integrands in the cache.
_BLOCK_SIZE = 2048
# A relative Newton step this small leaves an error of about its square.
_STEP_TOLERANCE = 1e-3
# A price within this share of the spot or strike of its lower bound has no time value but rounding.
_ROUNDING = 1e-12
# The search gives up beyond this σ√T, where a European price is its upper bound to every digit.
_MAX_DEVIATION = 20


def american_price(options: BlackOptions) -> np.ndarray:
    """The American prices. An option that is never exercised early gets the European one."""
    # A call is the put with the rate and the dividend exchanged. These are the put's.
    r: FloatArray = np.where(options.call, options.dividend, options.rate)
    q: FloatArray = np.where(options.call, options.rate, options.dividend)
    has_one_boundary = (r > 0) | ((r == 0) & (q < 0))
    has_two_boundaries = (q < r) & (r < 0)
    value = european_price(options)
    groups = {_ONE_BOUNDARY: has_one_boundary, _TWO_BOUNDARIES: has_two_boundaries}
    for discretisation, is_in_group in groups.items():
        rows = np.flatnonzero(is_in_group)
        for start in range(0, len(rows), _BLOCK_SIZE):
            block = rows[start : start + _BLOCK_SIZE]
            value[block], _ = price_at(_take(options, block), discretisation)
    return value


def implied_vol(
    price: np.ndarray, options: BlackOptions, american: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The vol of each price, or NaN where it has none; and the vega there."""
    options = options._replace(sigma=np.zeros_like(price))
    american_floor, ceiling = price_bounds(options)
    european_floor = european_price(options)
    # The European vol is a close start for the American one, and costs far less.
    sigma, vega = _invert(european_price, price, options, european_floor, ceiling)
    if not american:
        return sigma, vega
    return _invert(american_price, price, options._replace(sigma=sigma), american_floor, ceiling)


def _invert(
    pricer: Pricer, price: np.ndarray, options: BlackOptions, floor: np.ndarray, ceiling: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vols and vegas of prices between the bounds, starting from `options.sigma` if above 0."""
    sigma, vega = np.full((2, len(price)), np.nan)
    rounding = _ROUNDING * np.maximum(options.spot, options.strike)
    rows = np.flatnonzero((price > floor + rounding) & (price < ceiling) & (options.maturity > 0))
    price, floor, options = price[rows], floor[rows], _take(options, rows)
    start = np.where(options.sigma > 0, options.sigma, bachelier_guess(options, price - floor))

    def price_in_range(trial: BlackOptions, _allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prices, with NaN where the search is to give up. Their errors are taken as 0."""
        is_in_range = trial.sigma * np.sqrt(trial.maturity) < _MAX_DEVIATION
        value = np.where(is_in_range, pricer(trial), np.nan)
        return value, np.zeros_like(value)

    search = search_vol(
        price_in_range,
        price,
        options._replace(sigma=start),
        floor=floor,
        allowed=np.zeros_like(price),
        step_tolerance=_STEP_TOLERANCE,
    )
    is_found = ~search.moving & np.isfinite(search.price_error)
    sigma[rows[is_found]] = search.next_sigma[is_found]
    vega[rows[is_found]] = search.vega[is_found]
    return sigma, vega


def _take(options: BlackOptions, rows: np.ndarray) -> BlackOptions:
    return BlackOptions(*(column[rows] for column in options))
