"""Where the moments of a square-root variance model become infinite."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.models.base import Parameter


def stays_finite(beta: Array, d2: Array, time: Parameter) -> Array:
    """Whether the Riccati solution, for real β and d², has no pole up to `time`."""
    half = 0.5 * time * jnp.sqrt(jnp.abs(d2)) + 1e-15
    h, turn = 0.5 * time * beta, el.cis(half)
    oscillating = (half < math.pi) & (half * turn.real + h * turn.imag > 0)
    return jnp.where(d2 < 0, oscillating, half + h * jnp.tanh(half) > 0)


def bisect_strip(has_moment: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The strip on which `has_moment` holds, from inside, to 2e-4 of its distance from [0, 1]."""
    origin, side = jnp.array([0.0, 1.0]), jnp.array([-1.0, 1.0])
    nearest, span = -21.0, 42.0

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, step = state
        finite = has_moment(origin + side * jnp.exp(inside + step))
        return jnp.where(finite, inside + step, inside), 0.5 * step

    start = jnp.full_like(like, nearest, float, shape=(2,))
    inside, _ = lax.fori_loop(0, 18, halve, (start, jnp.asarray(0.5 * span, float)))
    ends = origin + side * jnp.where(inside > nearest, jnp.exp(inside), 0)
    return ends[0], ends[1]
