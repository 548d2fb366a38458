"""Where the moments of a square-root variance model become infinite."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics import riccati
from jaxcos.numerics.loops import fold


def stays_finite(beta: Array, d2: Array, time: Parameter) -> Array:
    """Whether the Riccati solution, for real β and d², has no pole up to `time`."""
    half = 0.5 * time * jnp.sqrt(jnp.abs(d2)) + 1e-15
    h, turn = 0.5 * time * beta, el.cis(half)
    oscillating = (half < math.pi) & (half * turn.real + h * turn.imag > 0)
    return jnp.where(d2 < 0, oscillating, half + h * jnp.tanh(half) > 0)


def step_back(s: Array, state: tuple[Array, Array], *piece: Parameter) -> tuple[Array, Array]:
    """B for real s, and whether it has stayed finite, after a time with its κ, θ, σ and ρ."""
    (b, finite), (time, kappa, _, sigma, rho) = state, piece
    beta = kappa - rho * sigma * s
    shifted = beta - sigma**2 * b
    d2 = riccati.discriminant(s, kappa, sigma, rho)
    # For real s, tanh(dt/2)/d gives B in far fewer operations than `riccati.solve`.
    half = 0.5 * time * jnp.sqrt(jnp.abs(d2)) + 1e-15
    ratio = 0.5 * time * jnp.where(d2 < 0, jnp.tan(half), jnp.tanh(half)) / half
    b = (b + ratio * (s * (s - 1) - beta * b)) / (1 + ratio * shifted)
    return b, finite & stays_finite(shifted, d2, time)


def bisect_strip(
    has_moment: Callable[[Array, Array], Array], maturity: Array
) -> tuple[Array, Array]:
    """Where `has_moment(maturity, s)` holds, from inside, to 2e-4 of the way from [0, 1]."""
    nearest, span = -21.0, 42.0

    def ends(distance: Array) -> Array:
        return jnp.where(jnp.arange(2) == 0, -distance, 1 + distance)

    def halve(trip: Array, inside: Array) -> Array:
        further = inside + span * jnp.exp2(-1 - trip.astype(inside.dtype))
        return jnp.where(has_moment(maturity, ends(jnp.exp(further))), further, inside)

    inside = fold(halve, 18, jnp.full_like(maturity, nearest, float, shape=(2,)))
    low, high = ends(jnp.where(inside > nearest, jnp.exp(inside), 0))
    return low, high
