"""American options under a lognormal model and flat rates, from their exercise boundary."""

import numpy as np
from jax import Array

from jaxcos.engine.devices import to_host
from jaxcos.engine.solve import solve
from jaxcos.methods.american.solver import SOLVERS, AmericanTask
from jaxcos.methods.american.value import BlackOptions
from jaxcos.methods.base import Method
from jaxcos.methods.closed_form import ClosedForm, ClosedFormTask
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.expansion import Expansion, Number, frozen, where
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.contracts.common import exercise_value, positive_time, tolerance_unit_of
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.risk_factors import TIME
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.valuation import Valuation, solved
from jaxcos.term_structure import FlatRates


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
    unit, spot, alive = tolerance_unit_of(options), options.market.spot, options.maturity > 0
    task = AmericanTask(
        spot=spot,
        strike=options.strike,
        allowed=where(options.valid & alive, tolerance_of(method) * unit, np.inf),
        maturity=positive_time(options.time_to(options.maturity)),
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


def prices_of(options: BlackOptions, allowed: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values and errors of valid options that each have their own vol."""
    spot, strike, maturity, rate, dividend, sigma, call = options
    market = FlatRates(1.0, rate, dividend)
    task = AmericanTask(spot, strike, allowed, maturity, market, sigma, where(call, 1.0, 0.0))
    solution = solve(SOLVERS, None, task)
    return solution.columns[0], solution.series_error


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
