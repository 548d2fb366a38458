"""Prices of European options and digitals."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos.methods.base import Method
from jaxcos.methods.payoffs import DIGITAL
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import clip_value, constant, namespace, numpy_or_jit
from jaxcos.products.calls import (
    DEFAULT_METHOD,
    estimate_options,
    nan_where_invalid,
    run_checked,
    verdict,
)
from jaxcos.products.inputs import Inputs, Market, Options, on_forwards
from jaxcos.products.results import PriceWithError


def digital_price(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """Present values of cash-or-nothing options paying 1, to `tol` × discount."""
    inputs = Inputs.of(strike, maturity, Market.of(spot, rate, dividend, forward, discount), call)
    return run_checked(partial(_priced, _digital_price, payoff=DIGITAL), model, inputs, method)


def present_value(options: Options, time_value: Any, adaptive: bool) -> Any:
    """From the out-of-the-money value on a unit forward."""
    xp, intrinsic = namespace(time_value), options.intrinsic
    value = options.forward * time_value + intrinsic
    if adaptive:
        upper = xp.where(options.call, options.forward, options.strike)
        value = clip_value(value, xp.maximum(intrinsic, 0), upper)
    return options.discount * value


def _priced(finish: Any, model: Model, inputs: Inputs, method: Method, **request: Any) -> Any:
    options = on_forwards(inputs)
    return finish(method.adaptive, options, *estimate_options(model, options, method, **request))


@partial(numpy_or_jit, static=(0,))
def _price(adaptive: bool, options: Options, estimate: Solution, sound: Any) -> tuple[Any, Any]:
    valid, _, failures = verdict(estimate, options, sound, adaptive)
    value = present_value(options, estimate.value, adaptive)
    return nan_where_invalid(value, valid, sound), failures


@partial(numpy_or_jit, static=(0,))
def _price_with_error(
    adaptive: bool, options: Options, estimate: Solution, sound: Any
) -> tuple[PriceWithError, Any]:
    value, failures = _price(adaptive, options, estimate, sound)
    valid, converged, _ = verdict(estimate, options, sound, adaptive)
    xp, alive = namespace(value), options.maturity > 0
    scale = options.discount * options.forward * xp.exp(estimate.log_scale)
    range_error, series_error = (
        constant(xp.where(valid, xp.where(alive, scale * part, 0), np.nan))
        for part in (estimate.range_error, estimate.series_error)
    )
    terms = xp.where(valid & alive, estimate.terms, 0)
    error = range_error + series_error
    return PriceWithError(value, error, range_error, series_error, converged, terms), failures


@partial(numpy_or_jit, static=(0,))
def _digital_price(
    adaptive: bool, options: Options, estimate: Solution, sound: Any
) -> tuple[Any, Any]:
    valid, _, failures = verdict(estimate, options, sound, adaptive)
    # The estimate is P(y < z), less 1 where z ≥ 0.
    below = estimate.value
    value = namespace(below).where(options.call, -below, below) + options.in_the_money
    value = options.discount * (clip_value(value, 0, 1) if adaptive else value)
    return nan_where_invalid(value, valid, sound), failures


values = partial(_priced, _price)
values_with_errors = partial(_priced, _price_with_error)
