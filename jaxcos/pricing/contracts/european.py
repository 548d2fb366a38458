"""European options, to which forward starts and geometric Asians reduce too."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from jaxcos.methods.base import Method
from jaxcos.methods.european import EuropeanTask, european_problem
from jaxcos.methods.payoffs import PUT, Payoff
from jaxcos.methods.solver import Solver
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.expansion import Number, frozen, log_ratio, value_of, where
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.pricing.contracts.common import positive_time, tolerance_unit
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.valuation import Valuation, solved


class ForwardOptions(NamedTuple):
    """European options, each with its own forward and discount factor."""

    strike: Number
    maturity: Number  #: The time over which the model's φ is taken. At 0 the payoff is known.
    forward: Number
    discount: Number
    call: BoolArray
    valid: BoolArray
    with_greeks: bool

    @classmethod
    def of(cls, options: OptionBatch) -> Self:
        maturity = options.time_to(options.maturity)
        forward, discount = options.forward(maturity), options.discount(maturity)
        return cls(
            options.strike,
            maturity,
            forward,
            discount,
            options.call,
            options.valid,
            options.with_greeks,
        )

    def log_strike(self) -> Number:
        """z = ln(K/F)."""
        return _log_ratio(self.strike, self.forward)


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
    return value_on_forwards(model, ForwardOptions.of(options), method)


def value_on_forwards(model: Model, options: ForwardOptions, method: Method) -> Valuation:
    """Present values: the solver's out-of-the-money value, plus the intrinsic value."""
    z = options.log_strike()
    time_value = solve_payoff(model, method, PUT, options, z)
    terms = options.strike, options.forward, options.discount, options.call
    return _present_value(method.adaptive, time_value, value_of(z), *terms)


def solve_payoff(
    model: Model, method: Method, payoff: Payoff, options: ForwardOptions, z: Number
) -> Valuation:
    """A payoff's out-of-the-money value on a forward of 1. It is 0 for an expired option."""
    solvers, task = payoff_problem(model, method, payoff, options, z)
    return solved(solvers, model, task, options.with_greeks)


def payoff_problem(
    model: Model,
    method: Method,
    payoff: Payoff,
    options: ForwardOptions,
    z: Number,
    *,
    wings: bool = False,
) -> tuple[tuple[Solver, ...], EuropeanTask]:
    """The solvers and their task, in which invalid and expired options cost nothing."""
    z = _wanted_log_strike(z, value_of(options.maturity), options.valid)
    maturity = positive_time(options.maturity)
    return european_problem(
        method, payoff, maturity, z, wings=wings, model=model, with_greeks=options.with_greeks
    )


def intrinsic_value(strike: Number, forward: Number, call: BoolArray, z: FloatArray) -> Number:
    """The undiscounted intrinsic value. At K = F it has the slope of the put's side."""
    gain = forward - strike
    return where(call == (z < 0), where(call, gain, -gain), 0.0)


_log_ratio = numpy_or_jit(log_ratio)


@numpy_or_jit
def _wanted_log_strike(z: Number, maturity: FloatArray, valid: BoolArray) -> Number:
    is_finite = namespace(value_of(z)).isfinite(value_of(z))
    return where(is_finite & (valid & (maturity > 0)), z, np.nan)


@partial(numpy_or_jit, static=(0,))
def _present_value(
    within_bounds: bool,
    time_value: Valuation,
    z: FloatArray,
    strike: Number,
    forward: Number,
    discount: Number,
    call: BoolArray,
) -> Valuation:
    intrinsic = discount * intrinsic_value(strike, forward, call, z)
    present = time_value.times(discount * forward)
    present = present._replace(value=present.value + intrinsic)
    if within_bounds:
        highest = frozen(discount) * where(call, frozen(forward), frozen(strike))
        present = present.clipped(intrinsic, highest)
    return present._replace(unit=tolerance_unit(strike, forward, discount))
