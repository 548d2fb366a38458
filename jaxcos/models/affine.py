"""Calls to a model's `affine_state` and `affine_step`, which check what a user's model returns."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxcos.numerics.types import FloatArray

if TYPE_CHECKING:
    from jaxcos.models.base import Model


def todays_state(model: "Model") -> Array:
    """The model's `affine_state`, as a vector."""
    name, state = type(model).__name__, model.affine_state()
    if state is None:
        raise TypeError(
            f"{name} has an affine_step, so it must also define affine_state(), which returns "
            "today's value of each variance factor"
        )
    vector = jnp.asarray(state, float)
    if vector.ndim != 1:
        raise ValueError(
            f"{name}.affine_state must return a vector with an entry for each variance factor, "
            f"got the shape {vector.shape}. A batch of models goes through jax.vmap"
        )
    return vector


def take_step(
    model: "Model", u: Array, coefficient: Array, start: FloatArray, end: FloatArray
) -> tuple[Array, Array]:
    """The model's `affine_step`, in the type of `coefficient`, as the state of a loop must be."""
    name, result = type(model).__name__, model.affine_step(u, coefficient, start, end)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{name}.affine_step must return the pair (constant, new_coefficient)")
    constant, new_coefficient = (jnp.asarray(part, coefficient.dtype) for part in result)
    if constant.shape not in ((), u.shape) or new_coefficient.shape != coefficient.shape:
        raise ValueError(
            f"{name}.affine_step must return a constant in the shape of u, {u.shape}, and a "
            f"coefficient with the factors on a further first axis, {coefficient.shape}. It "
            f"returned the shapes {constant.shape} and {new_coefficient.shape}. A batch of models "
            "goes through jax.vmap"
        )
    return constant, new_coefficient


def exponent_today(state: Array, constant: Array, coefficient: Array) -> Array:
    """constant + coefficient·state, where the product sums over the factors."""
    column = jnp.expand_dims(state, range(1, coefficient.ndim))
    return constant + (coefficient * column.astype(coefficient.dtype)).sum(axis=0)


def log_cf_of_one_step(model: "Model", u: Array, maturity: FloatArray) -> Array:
    """ln φ of an affine model: one step from today to maturity, from a coefficient of 0."""
    state, u = todays_state(model), jnp.asarray(u, complex)
    at_maturity = jnp.broadcast_to(jnp.zeros_like(u), (len(state), *u.shape))
    return exponent_today(state, *take_step(model, u, at_maturity, jnp.zeros(()), maturity))
