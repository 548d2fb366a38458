"""The Black vols of prices that Black's formula does not give.

Those are American prices, and European ones under dividend_model="spot". With flat rates and no
cash dividends, the prices that are tried come from the exercise boundary, for all options at once.
Otherwise each takes finite differences.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcos.engine.derivatives.implicit import with_implicit_derivatives
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.american.inverse import Cause, find_vol
from jaxcos.methods.american.search import Pricer
from jaxcos.methods.american.value import BlackOptions, price_bounds
from jaxcos.models.black import Black
from jaxcos.numerics.arrays import as_float, epsilon, namespace, on_host
from jaxcos.numerics.expansion import frozen, where
from jaxcos.numerics.times import just_before
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray
from jaxcos.pricing.contracts import american, paths
from jaxcos.pricing.contracts.common import positive_time, tolerance_unit_of
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import AMERICAN_TOL
from jaxcos.products.american import American
from jaxcos.products.contract import Contract
from jaxcos.term_structure import DatedInputs, DatedMarket, FlatRates
from jaxcos.term_structure.dated import dividends_of, rate_changes

_CAUSES = {
    Cause.INVALID: "NaN or in an invalid market",
    Cause.EXPIRED: "at maturity 0",
    Cause.BELOW_BOUND: "below intrinsic value or the price at a vol of 0",
    Cause.INTRINSIC: "at intrinsic value, which is the price at many vols",
    Cause.ABOVE_BOUND: "at or above the upper bound",
    Cause.MISSED: "not met to the tolerance",
}
#: Why a price may have no vol, in the order of the numbers that `implied_vols` gives.
CAUSES = tuple(_CAUSES[cause] for cause in sorted(_CAUSES))

# A search stops at a relative step of this power of the machine epsilon, which is 4e-10 in float64.
# Steps that are much smaller would be lost in the rounding of a price from the boundary.
_STEP_POWER = 0.6
# Prices by finite differences have five or six digits, so a smaller step is not worth its time.
_STEP_ON_GRID = 1e-5
# The prices on a grid get this share of the tolerance, and the rest is for the search's miss.
_GRID_SHARE = 0.5
# Without volatility, the best time to exercise is looked for among this many evenly spaced times,
# and among the times of the market's curves and dividends.
_EVEN_TIMES = 65


class _Quotes(NamedTuple):
    price: FloatArray
    options: BlackOptions
    valid: BoolArray
    allowed: FloatArray
    dated: DatedInputs | None
    contract: Contract


def implied_vols(price: FloatArray, options: OptionBatch) -> tuple[FloatArray, IntArray]:
    """Each price's vol; and for one that is NaN, the number of its cause, from 1."""
    market = options.market
    (spot, rate, dividend), dated = market if isinstance(market, DatedMarket) else (market, None)
    terms = BlackOptions(spot, options.strike, options.maturity, rate, dividend, 0.0, options.call)
    by_option = as_float(price), terms, options.valid, AMERICAN_TOL * tolerance_unit_of(options)
    xp = namespace(*jax.tree.leaves((by_option, dated)))

    def flat(array: FloatArray) -> FloatArray:
        is_mask = xp.result_type(array).kind == "b"
        return xp.broadcast_to(array if is_mask else as_float(array), options.shape).ravel()

    price, terms, valid, allowed = jax.tree.map(flat, by_option)
    vol, cause = _find_vols(_Quotes(price, terms, valid, allowed, dated, options.contract))
    return vol.reshape(options.shape), cause.reshape(options.shape)


def _search(quotes: _Quotes) -> tuple[FloatArray, IntArray]:
    price, options, valid, allowed, dated, contract = quotes
    is_american = isinstance(contract, American)
    if dated is None:
        bounds, step = price_bounds(options), epsilon() ** _STEP_POWER
    else:
        market = DatedMarket(FlatRates(options.spot, options.rate, options.dividend), dated)
        bounds, step = _bounds_in(market, options, is_american), _STEP_ON_GRID
    return find_vol(_pricer(quotes), price, options, valid, allowed, bounds, is_american, step)


def _price_less_quote(vol: Array, quotes: _Quotes) -> Array:
    """Where there is no positive vol no price is wanted, so its slope by the vol is 0."""
    has_vol = vol > 0
    maturity, sigma = positive_time(quotes.options.maturity), where(has_vol, vol, 1.0)
    options = quotes.options._replace(maturity=maturity, sigma=sigma)
    prices, _ = _pricer(quotes)(options, where(has_vol, frozen(quotes.allowed), np.inf))
    return prices - quotes.price


_find_vols = with_implicit_derivatives(_search, _price_less_quote)


def _pricer(quotes: _Quotes) -> Pricer:
    if quotes.dated is None:
        return american.prices_of
    return partial(_prices_on_grids, quotes.dated, quotes.contract)


def _prices_on_grids(
    dated: DatedInputs, contract: Contract, options: BlackOptions, allowed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each option has a vol of its own, and so a model and a grid of its own."""
    value = paths.value_with_exercise if isinstance(contract, American) else paths.value_european
    method = AdaptiveCOS(_GRID_SHARE * AMERICAN_TOL)

    def of_one(option: BlackOptions) -> FloatArray:
        spot, strike, maturity, rate, dividend, sigma, call = option
        market = DatedMarket(FlatRates(spot, rate, dividend), dated)
        batch = OptionBatch.of_one(strike, maturity, market, call, contract)
        found = value(Black(sigma), batch, method)
        both = found.value, frozen(found.range_error + found.series_error)
        return namespace(*both).stack(both)

    is_wanted = allowed < np.inf
    if on_host((dated, options, allowed)):
        found = np.zeros((len(allowed), 2), allowed.dtype)
        for i in np.flatnonzero(is_wanted):
            found[i] = of_one(BlackOptions._make(array[i] for array in options))
    else:
        found = lax.map(of_one, options)
    return where(is_wanted, found[:, 0], 0.0), found[:, 1]


def _bounds_in(
    market: DatedMarket, options: BlackOptions, is_american: bool
) -> tuple[FloatArray, FloatArray]:
    """The prices at a vol of 0, and a bound on those at any vol."""
    xp, times = namespace(options.spot), options.maturity[None]
    if is_american:
        dates = [] if (changes := rate_changes(market)) is None else [changes]
        if (dividends := dividends_of(market)) is not None:
            dates += [dividends.times, just_before(dividends.times)]
        even = as_float(np.linspace(0, 1, _EVEN_TIMES))[:, None] * times
        times = xp.concatenate([even, xp.minimum(xp.concatenate(dates)[:, None], times)])
    discount = market.discount(times)
    gain = discount * xp.where(options.call, 1, -1) * (market.forward(times) - options.strike)
    asset = options.spot * xp.exp(market.log_growth(0.0, times))
    delivered = discount * xp.where(options.call, asset, options.strike)
    return xp.maximum(gain.max(axis=0), 0), delivered.max(axis=0)
