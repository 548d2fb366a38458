"""Prices and Greeks of options on two assets, put together from their legs."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcos.methods.base import Method
from jaxcos.methods.two_assets.derivatives import Columns
from jaxcos.models.base import Model
from jaxcos.models.two_assets import TwoAssetBlack
from jaxcos.models.validity import model_is_valid
from jaxcos.numerics.arrays import clip_value, constant, epsilon, namespace, numpy_or_jit, on_host
from jaxcos.products.calls import nan_where_invalid
from jaxcos.products.results import Greeks, Pricer, PriceWithError
from jaxcos.products.two_assets.pairs import stacked
from jaxcos.products.two_assets.parts import Options, take_apart
from jaxcos.products.two_assets.runs import value_legs

_take_apart = numpy_or_jit(take_apart, static=(0,))


def _price(model: Any, inputs: Any, method: Method) -> tuple[Any, Any]:
    result, failures = _price_with_error(model, inputs, method)
    return result.value, failures


def _price_with_error(model: Any, inputs: Any, method: Method) -> tuple[PriceWithError, Any]:
    return _judged(inputs.shape(), *_valued(model, inputs, method, greeks=False))


def _greeks(model: Any, inputs: Any, method: Method) -> tuple[Greeks, Any]:
    valued = _valued(model, inputs, method, greeks=True)
    has_vega = type(model).shift_vol is not Model.shift_vol
    result, failures = _as_greeks(inputs.shape(), has_vega, model, *valued)
    return stacked(result) if on_host(result) else result, failures


def _valued(model: Any, inputs: Any, method: Method, greeks: bool) -> tuple[Any, ...]:
    options, tol = _take_apart(inputs.shape(), inputs), method.settings(False, False).absolute
    sound = model_is_valid(constant(model))
    scheme = "lognormal" if type(model).log_cf is TwoAssetBlack.log_cf else "series"
    return options, sound, tol, value_legs(scheme, greeks, model, _legs(options, sound, tol))


@numpy_or_jit
def _legs(options: Options, sound: Any, tol: Any) -> tuple[Any, ...]:
    xp, wanted = namespace(options.amounts, sound), _wanted(options, sound)
    numbers = options.maturity, *xp.moveaxis(options.signs * options.amounts, 1, 0)
    share = xp.where(wanted, tol / len(wanted), np.inf).astype(options.join.dtype)
    fields = options.numeraire, options.join, share, *(xp.where(wanted, x, 1) for x in numbers)
    return tuple(field.ravel() for field in fields)


def _wanted(options: Options, sound: Any) -> Any:
    return (options.count != 0) & (options.maturity > 0) & options.valid & sound


def _by_leg(options: Options, sound: Any, rows: Any) -> Any:
    """`rows` with an axis for the legs, and 0 for those that were not valued."""
    wanted = _wanted(options, sound)
    return namespace(rows).where(wanted, rows.reshape(len(rows), *wanted.shape), 0)


def _holding(options: Options) -> Any:
    return namespace(options.holding).where(options.maturity > 0, options.holding, options.payoff)


@partial(numpy_or_jit, static=(0,))
def _judged(
    shape: tuple[int, ...], options: Options, sound: Any, tol: Any, rows: Any
) -> tuple[PriceWithError, Any]:
    xp, valid = namespace(rows), options.valid & sound
    legs, range_error, series_error, terms = _by_leg(options, sound, rows[:4])
    value = (_holding(options) * options.amounts).sum(0) + (options.count * legs).sum(0)
    # Only a basket's payoff is convex, and so has its intrinsic value for a bound.
    least = (options.payoff * options.amounts).sum(0) if len(legs) == 1 else 0
    discount, unit = xp.exp(-options.rate * options.maturity), xp.abs(options.amounts).max(0)
    value = discount * clip_value(value, least, np.inf)

    growth = xp.abs((options.rate - options.dividend) * options.maturity).sum(0)
    rounding = xp.where(options.maturity > 0, (4 + growth) * epsilon() * unit, 0)
    parts = range_error.sum(0), series_error.sum(0) + rounding
    errors = [constant(xp.where(valid, discount * x, np.nan)) for x in (sum(parts), *parts)]
    converged = (errors[0] <= tol * constant(discount * unit)) & xp.isfinite(value)
    terms = constant(terms).sum(0).astype("int32")
    fields = nan_where_invalid(value, valid, sound), *errors, converged, terms
    return PriceWithError(*(x.reshape(shape) for x in fields)), (~converged).sum(dtype="int32")


@partial(numpy_or_jit, static=(0, 1))
def _as_greeks(
    shape: tuple[int, ...], has_vega: bool, model: Any, options: Options, *valued: Any
) -> tuple[Greeks, Any]:
    """Delta, gamma and vanna come as tuples, so that each array has the options' shape."""
    priced, failures = _judged(shape, options, *valued)
    sound, _, rows = valued
    xp, maturity, rate = namespace(rows), options.maturity, options.rate
    discount, value = xp.exp(-rate * maturity), priced.value.ravel()
    legs = Columns.of(discount * options.count * _by_leg(options, sound, rows))
    signs = xp.moveaxis(options.signs, 1, 0)[1:]

    def masked(x: Any) -> Any:
        return xp.where(options.valid & sound, x, np.nan).astype(value.dtype).reshape(shape)

    by_amount = discount * _holding(options)[1:] + (signs * legs.by_amount).sum(1)
    exposure, scale = options.amounts[1:] * by_amount, signs * options.per_spot[:, None]
    carry = ((rate - options.dividend) * exposure).sum(0)
    theta = rate * value - carry - legs.by_maturity.sum(0)
    rho = maturity * (exposure.sum(0) - value)
    delta = tuple(options.per_spot * by_amount)
    gamma = tuple(
        tuple((scale[i] * scale[j] * legs.by_amounts[i + j]).sum(0) for j in range(2))
        for i in range(2)
    )
    vanna = tuple((scale * legs.by_amount_and_vol).sum(1))
    by_vol = (legs.by_vol.sum(0), vanna, legs.by_vol_twice.sum(0)) if has_vega else (None,) * 3

    leaves, tree = jax.tree.flatten(model)
    ends = np.cumsum([0, *map(np.size, leaves)])
    by_parameter = xp.where(options.valid & sound, legs.by_parameter.sum(1), np.nan).T
    parameters = [
        by_parameter[:, ends[i] : ends[i + 1]].reshape(shape + np.shape(leaf))
        for i, leaf in enumerate(leaves)
    ]
    named = jax.tree.map(masked, (delta, gamma, theta, rho, *by_vol))
    return Greeks._make([priced.value, *named, jax.tree.unflatten(tree, parameters)]), failures


PRICER = Pricer(_price, _price_with_error, _greeks)
