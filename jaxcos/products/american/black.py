"""American options under Black: their prices, Greeks and vols in the shape of the user's inputs."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcos.engine.devices import call_on_mesh
from jaxcos.methods.american import (
    DEFAULT_TOLERANCE,
    Cause,
    OneMarket,
    Options,
    Sensitivities,
    allowed_error,
)
from jaxcos.methods.base import Method
from jaxcos.models.validity import model_is_valid, require_single_model
from jaxcos.numerics.arrays import (
    clip_value,
    constant,
    epsilon,
    float_type,
    namespace,
    numpy_or_jit,
    on_host,
)
from jaxcos.products.american import runs
from jaxcos.products.calls import nan_where_invalid
from jaxcos.products.inputs import Inputs
from jaxcos.products.results import Greeks, Inverter, Pricer, PriceWithError

_CAUSES = {
    Cause.INVALID: "NaN or in an invalid market",
    Cause.EXPIRED: "at maturity 0",
    Cause.BELOW_BOUND: "below intrinsic value or the price at a vol of 0",
    Cause.INTRINSIC: "at intrinsic value, which is the price at many vols",
    Cause.ABOVE_BOUND: "at or above the upper bound",
    Cause.MISSED: "not met to the tolerance",
}


def _price(model: Any, inputs: Inputs, method: Method) -> tuple[Any, Any]:
    result, failures = _price_with_error(model, inputs, method)
    return result.value, failures


def _price_with_error(model: Any, inputs: Inputs, method: Method) -> tuple[PriceWithError, Any]:
    options, tol = _options(model, inputs), method.settings(False, False).absolute
    return _judged(inputs.shape(), model, options, tol, *runs.prices(options, tol))


def _greeks(model: Any, inputs: Inputs, method: Method) -> tuple[Greeks, Any]:
    options, tol = _options(model, inputs), method.settings(False, False).absolute
    return _as_greeks(inputs.shape(), model, options, tol, runs.sensitivities(options, tol))


def _vols(price: Any, inputs: Inputs) -> tuple[Any, Any]:
    shape = inputs.shape(np.shape(price))

    def invert(price: Any, inputs: Inputs) -> tuple[Any, Any]:
        # The price travels in the place of the vol, which the inverse does not read.
        options = Options(*_flat(shape, price, inputs))
        vol, cause = runs.vols(options.sigma, options, DEFAULT_TOLERANCE)
        return vol.reshape(shape), cause

    if on_host((price, inputs)):
        return invert(price, inputs)
    return call_on_mesh(invert, price, inputs, like=(price, inputs))


def _options(model: Any, inputs: Inputs) -> Options:
    require_single_model(model)
    return _flat(inputs.shape(), model.sigma, inputs)


@partial(numpy_or_jit, static=(0,))
def _flat(shape: tuple[int, ...], sigma: Any, inputs: Inputs) -> Options:
    spot, rate, dividend = (0.0 if x is None else x for x in inputs.market[:3])
    numbers = spot, inputs.strike, inputs.maturity, rate, dividend, sigma
    xp = namespace(*numbers, inputs.call)
    columns = *(xp.asarray(x, float_type()) for x in numbers), inputs.call
    shared = xp is not np and math.prod(shape) > 1 and all(np.size(x) == 1 for x in columns[2:])
    kind = OneMarket if shared else Options
    return kind._make(xp.broadcast_to(x, shape).ravel() for x in columns)


@partial(numpy_or_jit, static=(0,))
def _judged(
    shape: tuple[int, ...], model: Any, options: Options, tol: Any, value: Any, error: Any
) -> tuple[PriceWithError, Any]:
    xp, sound = namespace(value), model_is_valid(constant(model))
    valid, alive = sound & ~xp.isnan(value), options.maturity > 0
    # Rounding must not move the price of an exercised or expired option off what it pays.
    payoff = xp.maximum(xp.where(options.call, 1, -1) * (options.spot - options.strike), 0)
    rounding = xp.where(payoff > 0, 2 * epsilon() * xp.maximum(options.spot, options.strike), 0)
    held = alive & (value > payoff + rounding)
    value = clip_value(value, payoff, xp.where(held, np.inf, payoff)).astype(error.dtype)
    error = constant(xp.where(valid, xp.where(alive, error, 0), np.nan))
    converged = error <= allowed_error(constant(options), tol)
    value, terms = nan_where_invalid(value, valid, sound), xp.zeros_like(value, "int32")
    fields = value, error, xp.where(valid, xp.zeros_like(error), np.nan), error, converged, terms
    return PriceWithError(*(x.reshape(shape) for x in fields)), (~converged).sum(dtype="int32")


@partial(numpy_or_jit, static=(0,))
def _as_greeks(
    shape: tuple[int, ...], model: Any, options: Options, tol: Any, found: Sensitivities
) -> tuple[Greeks, Any]:
    priced, failures = _judged(shape, model, options, tol, found.value, found.error)
    xp, valid = namespace(found.value), priced.error == priced.error

    def masked(x: Any) -> Any:
        return xp.where(valid, x.reshape(shape), np.nan)

    # More time never costs the holder anything, even where the European option's value falls.
    theta = xp.minimum(0 - found.by_maturity, 0)
    named = found.delta, found.gamma, theta, found.rho, found.vega, found.vanna, found.volga
    # A subclass may have further fields, on which φ does not depend.
    zero = masked(xp.zeros_like(found.value))
    parameters = jax.tree.map_with_path(
        lambda path, leaf: (
            masked(found.vega)
            if path[0].name == "sigma"
            else zero.reshape(shape + (1,) * np.ndim(leaf)) * xp.zeros_like(leaf, zero.dtype)
        ),
        model,
    )
    return Greeks._make([priced.value, *map(masked, named), parameters]), failures


PRICER = Pricer(_price, _price_with_error, _greeks)
INVERTER = Inverter(_vols, [_CAUSES[cause] for cause in sorted(_CAUSES)])
