"""Prices and Greeks of geometric Asian options."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.derived import GeometricMean
from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.products.asian.held import greeks_with_dates_held
from jaxcos.products.asian.mean import (
    Averaged,
    as_european,
    at_each_maturity,
    averaged,
    law_of_mean,
    log_mean,
)
from jaxcos.products.european import fourier as european
from jaxcos.products.inputs import Inputs
from jaxcos.products.results import Formula, Greeks, Pricer


def _priced(formula: Formula[Any], model: Model, inputs: Inputs, method: Method) -> tuple[Any, Any]:
    mean = law_of_mean(model, inputs)
    found = averaged(inputs, at_each_maturity(log_mean, mean)[0])
    return formula(mean.model, as_european(inputs, mean, found), method)


def _greeks(model: Model, inputs: Inputs, method: Method) -> tuple[Greeks, Any]:
    mean = law_of_mean(model, inputs)
    slopes = at_each_maturity(_log_mean_with_slopes, mean)
    found = averaged(inputs, slopes[0])
    plain, failures = greeks_with_dates_held(mean.model, as_european(inputs, mean, found), method)
    return _chain_rule(model, found, plain, slopes), failures


def _log_mean_with_slopes(model: GeometricMean, maturity: Array) -> Array:
    """ln E[G], its slopes by each parameter, the delay and the vol, and its curvature by vol."""
    leaves, tree = jax.tree.flatten((model.base, model.delay, 0.0))
    ends = np.cumsum([0, *map(np.size, leaves)])

    def at(vector: Array) -> Array:
        parts = [vector[ends[i] : ends[i + 1]].reshape(np.shape(x)) for i, x in enumerate(leaves)]
        base, delay, shift = jax.tree.unflatten(tree, parts)
        return model.replace(base=base.shift_vol(shift) or base, delay=delay).log_mean(maturity)

    def with_slopes(vector: Array) -> Array:
        along = jax.vmap(lambda way: jax.jvp(at, (vector,), (way,)), out_axes=(None, 0))
        return jnp.append(*along(directions))

    vector = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]).astype(float)
    directions = jnp.zeros_like(vector)[None] + jnp.eye(len(vector))
    if model.shift_vol(0.0) is None:
        return jnp.append(with_slopes(vector), 0)
    found, by_vol = jax.jvp(with_slopes, (vector,), (directions[-1],))
    return jnp.append(found, by_vol[-1])


@numpy_or_jit
def _chain_rule(model: Model, found: Averaged, plain: Greeks, slopes: Any) -> Greeks:
    """`plain` holds the forward E[G] still, but the market, the model and time all move it."""
    given, F, value, xp = found.given, found.market.forward, plain.price, namespace(plain.price)
    by_delay, by_vol, by_vol_twice = slopes[-3:]
    slope = F * plain.delta  # This and the curvature are by ln F.
    curvature, by_spot = F * F * plain.gamma + slope, found.share / given.spot
    drift = (given.rate - given.dividend) * found.waiting + by_delay

    vega = vanna = volga = None
    if plain.vega is not None:
        mixed = F * plain.vanna + curvature * by_vol
        vega, vanna = plain.vega + slope * by_vol, by_spot * mixed
        volga = plain.volga + (F * plain.vanna + mixed) * by_vol + slope * by_vol_twice

    leaves, tree = jax.tree.flatten(model)
    ends = np.cumsum([1, *map(np.size, leaves)])
    through_forward = slope[..., None] * xp.moveaxis(slopes, 0, -1)
    parameters = [
        direct + through_forward[..., ends[i] : ends[i + 1]].reshape(direct.shape)
        for i, direct in enumerate(jax.tree.leaves(plain.parameters[0]))
    ]
    return Greeks(
        value,
        delta=by_spot * slope,
        gamma=by_spot
        * (found.share * F * F * plain.gamma - (1 - found.share) * slope)
        / given.spot,
        theta=given.rate * value - plain.parameters[1] - slope * drift,
        rho=found.time * slope - given.maturity * value,
        vega=vega,
        vanna=vanna,
        volga=volga,
        parameters=jax.tree.unflatten(tree, parameters),
    )


PRICER = Pricer(
    partial(_priced, european.PRICER.price),
    partial(_priced, european.PRICER.price_with_error),
    _greeks,
)
