"""A geometric Asian as a European option on the mean G, whose forward is E[G].

Of N fixings, let n be still to come, at times tᵢ. Then
ln G = (Σ ln past + n ln S + (r − q) Σ tᵢ + Σ ln(F(tᵢ)/F(0)))/N.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine.programs import Program, elementwise
from jaxcos.models.base import Model
from jaxcos.models.derived import Fixings, GeometricMean, geometric_mean
from jaxcos.numerics.arrays import (
    as_float,
    float_type,
    namespace,
    numpy_or_jit,
    on_host,
    standard_promotion,
)
from jaxcos.products.asian import count_of_dates, terms_are_valid
from jaxcos.products.contract import Count
from jaxcos.products.european.reduction import Given
from jaxcos.products.inputs import Inputs, Market

# Concrete dates are padded to a power of this. Loops stop at the last true one.
_CAPACITY = 4096
#: From a mean's law and one maturity to a vector that starts with ln E[G].
Facts = Callable[[GeometricMean, Array], Array]


class Mean(NamedTuple):
    """The law of a contract's mean."""

    model: GeometricMean
    maturity: Any  # The unit of the model's times, and 0 if the mean is known today.


def law_of_mean(model: Model, inputs: Inputs) -> Mean:
    contract, number = inputs.contract, count_of_dates(inputs.contract)
    share, maturity = number / (number + len(contract.past)), np.zeros((), float_type())
    if not number:
        times, share = np.zeros(1), 1.0
    elif type(contract.dates) is Count:
        times, maturity = np.arange(1, number + 1) / number, as_float(inputs.maturity)
    else:
        # Listed dates give all maturities one law.
        times, maturity = contract.dates, as_float(contract.dates[-1] > 0)
    if not on_host((model, inputs)):
        return Mean(geometric_mean(model, Fixings(as_float(times), None, share)), maturity)
    capacity = _CAPACITY
    while capacity < number:
        capacity *= _CAPACITY // 256
    padded = np.concatenate([times, np.zeros(capacity - len(times))])
    return Mean(geometric_mean(model, Fixings(padded, float(len(times)), share)), maturity)


def log_mean(model: GeometricMean, maturity: Array) -> Array:
    return model.log_mean(maturity)[None]


def at_each_maturity(facts: Facts, mean: Mean) -> Any:
    """`facts` along a first axis, before those of the maturity."""
    if mean.model.fixings.number is None:
        return _traced_facts(facts, *mean)
    distinct, place = np.unique(mean.maturity, return_inverse=True)
    found = elementwise(_concrete_facts, facts, mean.model, (distinct,), lengths=(4,))
    return found[:, place.reshape(mean.maturity.shape)]


def _facts(facts: Facts, model: GeometricMean, maturity: Array) -> Array:
    sound = jnp.where((maturity >= 0) & (maturity < jnp.inf), maturity, 1)
    found = jax.vmap(lambda time: facts(model, time), out_axes=1)(sound.ravel())
    return found.reshape(len(found), *maturity.shape)


_traced_facts = jax.jit(standard_promotion(_facts), static_argnums=0)


@Program
def _concrete_facts(facts: Facts, model: GeometricMean, tile: Array) -> Array:
    return _facts(facts, model, tile[0])


class Averaged(NamedTuple):
    """The options, and how ln G depends on their market."""

    given: Given
    share: Any  # Its slope by ln S.
    time: Any  # Its slope by r − q.
    waiting: Any  # The slope of `time` as the dates after today move together.
    market: Market  # Of the European options.


def averaged(inputs: Inputs, log_mean: Any) -> Averaged:
    inputs.shape()
    return _averaged(inputs, log_mean)


@numpy_or_jit
def _averaged(inputs: Inputs, log_mean: Any) -> Averaged:
    contract, xp = inputs.contract, namespace(*jax.tree.leaves((inputs, log_mean)))
    given = Given.of(inputs, terms_are_valid(contract, inputs.maturity))
    number = count_of_dates(contract)
    total = number + len(contract.past)
    if type(contract.dates) is Count:
        time, waiting = given.maturity * (0.5 * (number + 1) if number else 0.0), number
    else:
        time, waiting = contract.dates.sum(), as_float(contract.dates > 0).sum()
    # Relative to the spot, where the logarithms are small and round least.
    past = xp.log(contract.past / given.spot[..., None]).sum(axis=-1)
    growth = (past + (given.rate - given.dividend) * time) / total + log_mean
    forward, discount = given.spot * xp.exp(growth), xp.exp(-given.rate * given.maturity)
    market = Market(forward=forward, discount=discount)
    return Averaged(given, number / total, time / total, waiting / total, market)


def as_european(inputs: Inputs, mean: Mean, found: Averaged) -> Inputs:
    return Inputs(found.given.strike, mean.maturity, found.market, inputs.call)
