"""Black's prices of either exercise style and their vols, to well within a tick."""

from collections.abc import Callable

import numpy as np

from jaxcos.methods.american.scheme import Scheme
from jaxcos.methods.american.search import Search, bumped_pair, search_step, start_search
from jaxcos.methods.american.value import Options, european_price, price_at, price_bounds

Pricer = Callable[[Options], np.ndarray]

_SCHEME = Scheme(nodes=5, points=5, price_points=8, digits=4, sides=1)
# Options at a time, which bounds the memory and keeps the integrands in the cache.
_BLOCK = 2048
_MAX_STEPS = 40
# A step this small leaves an error of about its square.
_LAST_STEP = 1e-3


def take(options: Options, which: np.ndarray) -> Options:
    return Options(*(column[which] for column in options))


def american_price(options: Options) -> np.ndarray:
    # Of the equivalent put. Where it has no boundary, the European price stands.
    rates = np.stack([options.rate, options.dividend])
    r, q = np.where(np.asarray(options.call), rates[::-1], rates)
    value = european_price(options)
    for sides, chosen in ((1, (r > 0) | ((r == 0) & (q < 0))), (2, (q < r) & (r < 0))):
        rows = np.flatnonzero(chosen)
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            value[block] = price_at(take(options, block), _SCHEME._replace(sides=sides))[0]
    return value


def implied_vol(price: np.ndarray, options: Options, american: bool) -> tuple[np.ndarray, ...]:
    """The vol of each price, or NaN where it has none; and the vega there."""
    options = options._replace(sigma=np.zeros_like(price))
    floor, ceiling = price_bounds(options)
    lowest = european_price(options)
    # The European vol is a close start for the American one, and costs far less.
    sigma, vega = _solve(european_price, price, options, lowest, ceiling)
    if american:
        return _solve(american_price, price, options._replace(sigma=sigma), floor, ceiling)
    return sigma, vega


def _solve(
    pricer: Pricer, price: np.ndarray, options: Options, floor: np.ndarray, ceiling: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search from `options.sigma` where that is positive, for the prices between the bounds."""
    sigma, vega = np.full((2, len(price)), np.nan)
    rounding = 1e-12 * np.maximum(options.spot, options.strike)
    rows = np.flatnonzero((price > floor + rounding) & (price < ceiling) & (options.maturity > 0))
    search = start_search(take(options, rows), (price - floor)[rows])
    start = options.sigma[rows]
    search = search._replace(sigma=np.where(start > 0, start, search.sigma))
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        twice = np.tile(rows, 2)
        value = pricer(take(options, twice)._replace(sigma=bumped_pair(search.sigma)))
        search, change = search_step(search, value - floor[twice], (price - floor)[rows])
        done = change < _LAST_STEP
        sigma[rows[done]], vega[rows[done]] = search.sigma[done], search.vega[done]
        going = ~done & (search.sigma * np.sqrt(options.maturity[rows]) < 20)
        rows, search = rows[going], Search(*(column[going] for column in search))
    return sigma, vega
