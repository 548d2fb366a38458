"""American options under a lognormal model, from their exercise boundary, and their vols."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcos.engine.derivatives.implicit import with_implicit_derivatives
from jaxcos.engine.devices import to_host
from jaxcos.engine.solve import solve
from jaxcos.methods.american.inverse import Cause, find_vol
from jaxcos.methods.american.solver import SOLVERS, AmericanTask
from jaxcos.methods.american.value import BlackOptions
from jaxcos.methods.base import Method
from jaxcos.methods.closed_form import ClosedForm, ClosedFormTask
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.arrays import as_float, epsilon, namespace
from jaxcos.numerics.expansion import Expansion, Number, frozen, where
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray
from jaxcos.pricing.contracts.european import positive
from jaxcos.pricing.contracts.paths import exercise_value, unit_of
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.risk_factors import TIME
from jaxcos.pricing.tolerance import AMERICAN_TOL, tolerance_of
from jaxcos.pricing.valuation import Valuation, solved
from jaxcos.term_structure import FlatRates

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


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
    unit, spot, alive = unit_of(options), options.market.spot, options.maturity > 0
    task = AmericanTask(
        spot=spot,
        strike=options.strike,
        allowed=where(options.valid & alive, tolerance_of(method) * unit, np.inf),
        maturity=positive(options.time_to(options.maturity)),
        market=options.market.per_unit_spot(),
        sigma=_vol(model, options),
        call=where(options.call, 1.0, 0.0),
    )
    valuation = solved(SOLVERS, None, task, options.with_greeks)

    # Rounding must not move the price of an exercised option off what it pays.
    payoff, xp = exercise_value(options), namespace(frozen(spot), options.strike)
    rounding = 2 * epsilon() * xp.maximum(frozen(spot), frozen(options.strike))
    is_held = frozen(valuation.value) > frozen(payoff) + where(frozen(payoff) > 0, rounding, 0.0)
    valuation = valuation.clipped(payoff, where(is_held, np.inf, frozen(payoff)))
    valuation = valuation.unless(~alive, Valuation(payoff))
    return valuation._replace(value=_with_theta_at_most_0(valuation.value), unit=unit)


def implied_vols(price: FloatArray, options: OptionBatch) -> tuple[FloatArray, IntArray]:
    """Each price's vol; and for one that is NaN, the number of its cause, from 1."""
    spot, rate, dividend = options.market
    terms = BlackOptions(spot, options.strike, options.maturity, rate, dividend, 0.0, options.call)
    quotes = _Quotes(as_float(price), terms, options.valid, AMERICAN_TOL * unit_of(options))
    xp = namespace(*jax.tree.leaves(quotes))

    def flat(array: FloatArray) -> FloatArray:
        is_mask = xp.result_type(array).kind == "b"
        return xp.broadcast_to(array if is_mask else as_float(array), options.shape).ravel()

    vol, cause = _find_vols(jax.tree.map(flat, quotes))
    return vol.reshape(options.shape), cause.reshape(options.shape)


def prices_of(options: BlackOptions, allowed: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values and errors of valid options that each have their own vol."""
    spot, strike, maturity, rate, dividend, sigma, call = options
    market = FlatRates(1.0, rate, dividend)
    task = AmericanTask(spot, strike, allowed, maturity, market, sigma, where(call, 1.0, 0.0))
    solution = solve(SOLVERS, None, task)
    return solution.columns[0], solution.series_error


class _Quotes(NamedTuple):
    price: FloatArray
    options: BlackOptions
    valid: BoolArray
    allowed: FloatArray


def _search(quotes: _Quotes) -> tuple[FloatArray, IntArray]:
    return find_vol(prices_of, *quotes)


def _price_less_quote(vol: Array, quotes: _Quotes) -> Array:
    """Where there is no positive vol no price is wanted, so its slope by the vol is 0."""
    has_vol = vol > 0
    maturity, sigma = positive(quotes.options.maturity), where(has_vol, vol, 1.0)
    options = quotes.options._replace(maturity=maturity, sigma=sigma)
    return prices_of(options, where(has_vol, frozen(quotes.allowed), np.inf))[0] - quotes.price


_find_vols = with_implicit_derivatives(_search, _price_less_quote)


def _vol(model: Model, options: OptionBatch) -> Number:
    """The model's vol. For Greeks, the engine differentiates it by the model's parameters."""
    require_single_model(model)
    if not options.with_greeks:
        return to_host(_lognormal_vol(model, None))
    task = ClosedFormTask(1.0, 0.0)
    return solved([ClosedForm(_lognormal_vol)], model, task, with_greeks=True).value


def _lognormal_vol(model: Model, _maturity: Array | None) -> FloatArray:
    vols = model.lognormal_vols()
    assert vols is not None
    return vols[0]


def _with_theta_at_most_0(value: Number) -> Number:
    """More time never costs an American's holder anything, so a positive theta is an error."""
    if type(value) is not Expansion:
        return value
    theta = value.derivatives[TIME,]
    return Expansion(value.value, value.derivatives | {(TIME,): where(theta < 0, theta, 0.0)})
