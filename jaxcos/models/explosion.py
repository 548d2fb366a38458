"""Where the moments of a square-root variance model become infinite."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.models.base import Model, Parameter


def stays_finite(beta: Array, d2: Array, time: Parameter) -> Array:
    """Whether the Riccati solution, for real β and d², has no pole up to `time`."""
    half = 0.5 * time * jnp.sqrt(jnp.abs(d2)) + 1e-15
    h, turn = 0.5 * time * beta, el.cis(half)
    oscillating = (half < math.pi) & (half * turn.real + h * turn.imag > 0)
    return jnp.where(d2 < 0, oscillating, half + h * jnp.tanh(half) > 0)


def bisect_strip(
    has_moment: Callable[[Any, Array, Array], Array], model: Model, maturity: Array
) -> tuple[Array, Array]:
    """Where `has_moment(model, maturity, s)` holds, from inside, to 2e-4 of the way from [0, 1]."""
    nearest, span = -21.0, 42.0

    def ends(distance: Array) -> Array:
        return jnp.where(jnp.arange(2) == 0, -distance, 1 + distance)

    def halve(inside: Array, step: Array) -> tuple[Array, None]:
        finite = has_moment(*el.in_loop((model, maturity), step), ends(jnp.exp(inside + step)))
        return jnp.where(finite, inside + step, inside), None

    start = jnp.full_like(maturity, nearest, float, shape=(2,))
    inside, _ = lax.scan(halve, start, jnp.asarray(span * 0.5 ** np.arange(1, 19), float))
    low, high = ends(jnp.where(inside > nearest, jnp.exp(inside), 0))
    return low, high
