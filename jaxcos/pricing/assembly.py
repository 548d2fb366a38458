"""The one place where a `Valuation` becomes what the user gets: a price, its error, or Greeks."""

import itertools
from functools import partial

import jax
import numpy as np

from jaxcos.engine.devices import to_host
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import (
    as_float,
    is_traced,
    namespace,
    numpy_or_jit,
    on_host,
    stop_gradient,
)
from jaxcos.numerics.expansion import Variable, derivatives_of, value_of
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray, PyTree, Shape
from jaxcos.pricing import risk_factors
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.risk_factors import RATE, TIME, VOL
from jaxcos.pricing.valuation import Valuation, has_vega
from jaxcos.products.results import Greeks, PriceWithError


def as_price(
    options: OptionBatch, valuation: Valuation, tol: float
) -> tuple[FloatArray, BoolArray]:
    """The prices, and whether each met the tolerance."""
    judged = valuation, options.valid, options.model_is_valid
    if is_traced(valuation.value) and on_host(known := to_host(stop_gradient(judged))):
        # Under a plain `grad` the values are known, so the host can judge them. If none has to be
        # replaced by NaN, they are the prices already, and JAX has nothing to compile.
        known_valuation, valid, model_is_valid = known
        prices, converged = _price(options.shape, known_valuation, valid, model_is_valid, tol)
        if valuation.value.shape == options.shape and np.isfinite(prices).all():
            return valuation.value, converged
    return _price(options.shape, *judged, tol)


def as_price_with_error(options: OptionBatch, valuation: Valuation, tol: float) -> PriceWithError:
    return _price_with_error(options.shape, valuation, options.valid, options.model_is_valid, tol)


def as_greeks(
    model: Model, options: OptionBatch, valuation: Valuation, tol: float
) -> tuple[Greeks, BoolArray]:
    """The Greeks, and whether each price met the tolerance.

    For two assets, delta, gamma and vanna are tuples. Each array then has the options' shape, which
    a sharded call needs. `stack_assets` joins them afterwards.
    """
    plain = valuation._replace(value=value_of(valuation.value))
    price, converged = as_price(options, plain, tol)
    layout = len(options.markets), has_vega(model)
    return _greeks(layout, model, price, valuation), converged


def stack_assets(greeks: Greeks) -> Greeks:
    """With a first axis for the assets in place of each tuple."""
    by_asset = {name: field for name, field in greeks._asdict().items() if type(field) is tuple}
    xp = namespace(*jax.tree.leaves(by_asset))
    return greeks._replace(**{name: xp.array(field) for name, field in by_asset.items()})


def nan_where_invalid(value: FloatArray, valid: BoolArray, model_is_valid: BoolArray) -> FloatArray:
    """`value`, with NaN for the options that are not valid.

    An invalid option adds 0 to a gradient, so that it does not spoil what the others add. An
    invalid model makes the gradient NaN, which tells an optimiser that it has left the domain.
    """
    xp = namespace(value, valid, model_is_valid)
    if xp is np:
        return np.where(valid, value, np.nan)
    kept = xp.where(valid | xp.logical_not(model_is_valid), value, np.nan)
    return kept * xp.where(model_is_valid, 1, np.nan)


def _judged(
    shape: Shape, valuation: Valuation, valid: BoolArray, model_is_valid: BoolArray, tol: float
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """The values in the options' shape, which of them exist, and which met the tolerance."""
    xp = namespace(*jax.tree.leaves((valuation, valid)))
    # A forward that overflows has no price, although each of its inputs is valid.
    valid = valid & xp.isfinite(valuation.unit)
    value = as_float(nan_where_invalid(valuation.value, valid, model_is_valid))
    value = value if value.shape == shape else xp.broadcast_to(value, shape)
    exists = xp.isfinite(value)
    error = valuation.range_error + valuation.series_error
    return value, exists, exists & (error <= tol * valuation.unit)


@partial(numpy_or_jit, static=(0,))
def _price(
    shape: Shape, valuation: Valuation, valid: BoolArray, model_is_valid: BoolArray, tol: float
) -> tuple[FloatArray, BoolArray]:
    value, _, converged = _judged(shape, valuation, valid, model_is_valid, tol)
    return value, converged


@partial(numpy_or_jit, static=(0,))
def _price_with_error(
    shape: Shape, valuation: Valuation, valid: BoolArray, model_is_valid: BoolArray, tol: float
) -> PriceWithError:
    value, exists, converged = _judged(shape, valuation, valid, model_is_valid, tol)
    xp = namespace(value)
    range_error, series_error = (
        as_float(stop_gradient(xp.where(exists, error, np.nan)))
        for error in (valuation.range_error, valuation.series_error)
    )
    terms: IntArray = xp.where(exists, valuation.terms, 0).astype("int32")
    error = range_error + series_error
    return PriceWithError(value, error, range_error, series_error, converged, terms)


@partial(numpy_or_jit, static=(0,))
def _greeks(
    layout: tuple[int, bool], model: Model, price: FloatArray, valuation: Valuation
) -> Greeks:
    """`layout` is the number of assets, and whether the model has a vega."""
    (assets, with_vega), xp = layout, namespace(price)
    derivatives, exists = derivatives_of(valuation.value), ~xp.isnan(price)

    def by(*variables: Variable) -> FloatArray:
        derivative = derivatives.get(tuple(sorted(variables)), 0.0)
        return xp.where(exists, derivative, np.nan).astype(price.dtype, copy=False)

    def by_each_spot(*others: Variable) -> PyTree:
        found = tuple(by(risk_factors.spot(asset), *others) for asset in range(assets))
        return found if assets > 1 else found[0]

    gamma: PyTree = tuple(by_each_spot(risk_factors.spot(asset)) for asset in range(assets))
    numbers = itertools.count()

    def by_leaf(leaf: FloatArray) -> FloatArray:
        elements = [by(risk_factors.parameter(next(numbers))) for _ in range(np.size(leaf))]
        if np.ndim(leaf) == 0:
            return elements[0]
        stacked = xp.stack(elements, axis=-1) if elements else xp.zeros(0, price.dtype)
        return stacked.reshape(price.shape + np.shape(leaf))

    return Greeks(
        price=price,
        delta=by_each_spot(),
        gamma=gamma if assets > 1 else gamma[0],
        theta=by(TIME),
        rho=by(RATE),
        vega=by(VOL) if with_vega else None,
        vanna=by_each_spot(VOL) if with_vega else None,
        volga=by(VOL, VOL) if with_vega else None,
        parameters=jax.tree.map(by_leaf, model),
    )
