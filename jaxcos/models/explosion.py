"""Moment explosions: where E[(F_T/F_0)^s] becomes infinite under a square-root variance.

The moment is finite as long as the solution B of the Riccati equation has no pole. B, β and the
discriminant d² = β² − σ²s(s − 1) are those of `square_root`, at the real point w = s.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import Parameter
from jaxcos.models.square_root import Piece, beta_and_discriminant
from jaxcos.numerics import elementary as el
from jaxcos.numerics.loops import fused_for_loop

# Each end of a strip is sought at distances from [0, 1] between e^−21 and e^21, about 1e-9 and 1e9.
_LOG_NEAREST, _LOG_SPAN = -21.0, 42.0
# This many bisections find the distance to a relative 42/2^18, which is under 2e-4.
_BISECTIONS = 18


class RealSolution(NamedTuple):
    """The Riccati solution B for real s, and whether it has had no pole so far."""

    coefficient: Array
    is_finite: Array


def stays_finite(beta: Array, discriminant: Array, time: Parameter) -> Array:
    """Whether the Riccati solution, for real β and d², has no pole up to `time`.

    A pole is a zero of cosh(dt/2) + β sinh(dt/2)/d. Where d² < 0 those functions are a cosine and
    a sine, and the first zero comes before |d|t/2 reaches π.
    """
    angle = _half_angle(discriminant, time)
    half_decay = 0.5 * time * beta
    rotation = el.cis(angle)
    if_oscillating = (angle < math.pi) & (angle * rotation.real + half_decay * rotation.imag > 0)
    return jnp.where(discriminant < 0, if_oscillating, angle + half_decay * jnp.tanh(angle) > 0)


def step_back(s: Array, later: RealSolution, piece: Piece) -> RealSolution:
    """The solution at the start of a piece, given the solution at its end."""
    b, time = later.coefficient, piece.duration
    beta, discriminant = beta_and_discriminant(s, piece.kappa, piece.sigma, piece.rho)
    # B − b starts from 0, and solves a Riccati equation with this β and the same discriminant.
    shifted_beta = beta - piece.sigma**2 * b
    # For real s, the ratio tanh(dt/2)/d gives B in far fewer operations than `riccati.solve`.
    angle = _half_angle(discriminant, time)
    ratio = 0.5 * time * jnp.where(discriminant < 0, jnp.tan(angle), jnp.tanh(angle)) / angle
    return RealSolution(
        coefficient=(b + ratio * (s * (s - 1) - beta * b)) / (1 + ratio * shifted_beta),
        is_finite=later.is_finite & stays_finite(shifted_beta, discriminant, time),
    )


def bisect_strip(
    has_moment: Callable[[Array, Array], Array], maturity: Array
) -> tuple[Array, Array]:
    """The lowest and highest s at which `has_moment(maturity, s)` holds, erring towards [0, 1]."""

    def ends(distance: Array) -> Array:
        """The point at the first distance below 0, and that at the second distance above 1."""
        return jnp.where(jnp.arange(2) == 0, -distance, 1 + distance)

    def bisect(iteration: Array, log_distance: Array) -> Array:
        further = log_distance + _LOG_SPAN * jnp.exp2(-1 - iteration.astype(log_distance.dtype))
        return jnp.where(has_moment(maturity, ends(jnp.exp(further))), further, log_distance)

    nearest = jnp.full_like(maturity, _LOG_NEAREST, float, shape=(2,))
    log_distance = fused_for_loop(bisect, _BISECTIONS, nearest)
    low, high = ends(jnp.where(log_distance > _LOG_NEAREST, jnp.exp(log_distance), 0))
    return low, high


def _half_angle(discriminant: Array, time: Parameter) -> Array:
    """|d|t/2, kept above 0 so that tanh(x)/x and the test for a pole take their limits at d = 0."""
    return 0.5 * time * jnp.sqrt(jnp.abs(discriminant)) + 1e-15
