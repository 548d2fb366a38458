"""Derivatives of American prices and vols.

All are taken in forward mode, which compiles far sooner than the transpose of the solver does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcos.methods.american.inverse import find_vol
from jaxcos.methods.american.refine import refined_price
from jaxcos.methods.american.value import Options
from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.rules import with_rule

_SPOT, _STRIKE, _MATURITY, _RATE, _DIVIDEND, _SIGMA = range(6)


class Sensitivities(NamedTuple):
    value: Any
    error: Any
    delta: Any
    gamma: Any
    by_maturity: Any
    rho: Any
    vega: Any
    vanna: Any
    volga: Any


def sensitivities_of(pricer: Callable[[Options], Any], options: Options) -> Sensitivities:
    """From four pairs of directions, which share one search for the boundary."""
    numbers = jnp.stack(options[:6])

    def along(u: Array, v: Array) -> tuple[Array, ...]:
        def once(x: Array) -> tuple[Any, Array]:
            value, slope, error = jax.jvp(
                lambda x: pricer(type(options)._make([*x, options.call])), (x,), (u,), has_aux=True
            )
            return (value, slope), error

        (value, by_u), (by_v, by_both), error = jax.jvp(once, (numbers,), (v,), has_aux=True)
        return value, error, by_u, by_v, by_both

    pairs = (_SPOT, _SPOT, _SIGMA, _MATURITY), (_SPOT, _SIGMA, _SIGMA, _RATE)
    value, error, by_u, by_v, both = jax.vmap(along)(*(_units(x, numbers) for x in pairs))
    return Sensitivities(
        value[0], error[0], by_u[0], both[0], by_u[3], by_v[3], by_u[2], both[1], both[2]
    )


@jax.jit
@standard_promotion
def american_sensitivities(options: Options, tol: Any) -> Sensitivities:
    return sensitivities_of(lambda options: refined_price(options, tol), options)


def _units(places: tuple[int, ...], numbers: Array) -> Array:
    """A tangent to `numbers` for each place, which moves that row alone."""
    return jnp.zeros_like(numbers)[None] + np.eye(6, dtype=numbers.dtype)[[*places], :, None]


@partial(jax.jit, static_argnums=0)
def _slopes(places: tuple[int, ...], options: Options, tol: Any) -> tuple[Array, Array, Array]:
    """Values, their derivatives by the fields in these places, and errors."""
    numbers = jnp.stack(options[:6])

    def priced(numbers: Array) -> tuple[Array, Array]:
        return refined_price(type(options)._make([*numbers, options.call]), tol)

    value, slopes, error = jax.vmap(lambda u: jax.jvp(priced, (numbers,), (u,), has_aux=True))(
        _units(places, numbers)
    )
    return value[0], slopes, error[0]


def _moving(tangents: Any) -> dict[int, Array]:
    return {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}


def _price_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    moving = _moving(tangents[0][:6])
    value, slopes, error = _slopes((*moving,) or (_SIGMA,), *primals)
    change = sum((slopes[k] * t for k, t in enumerate(moving.values())), jnp.zeros_like(value))
    return (value, error), (change, zero_from_primal(error, symbolic_zeros=True))


def _vol(price: Array, options: Options, tol: Any) -> tuple[Array, Array]:
    return find_vol(refined_price, price, options, tol)


def _vol_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """By the implicit function theorem. A vol that is 0 or NaN has the derivative 0."""
    (_, options, tol), (sigma, cause) = primals, american_vol(*primals)
    moving = _moving(tangents[1][:_SIGMA])
    slopes = _slopes((*moving, _SIGMA), options._replace(sigma=sigma), tol)[1]
    sloped = (sigma > 0) & (slopes[-1] > 0)
    by_price = jnp.where(sloped, 1 / jnp.where(sloped, slopes[-1], 1), 0)
    terms = [-slopes[k] * by_price * t for k, t in enumerate(moving.values())]
    terms += [by_price * t for t in _moving(tangents[:1]).values()]
    change = sum(terms, jnp.zeros_like(sigma))
    return (sigma, cause), (change, zero_from_primal(cause, symbolic_zeros=True))


american_price = with_rule(refined_price, _price_jvp, symbolic_zeros=True)
american_vol = with_rule(_vol, _vol_jvp, symbolic_zeros=True)
