"""What can be wrong with a `log_cf` that a user wrote, found from its values at one maturity."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, single_precision
from jaxcos.numerics.loops import fold

_SAMPLES = 192


class Breaks(NamedTuple):
    """The frequencies at which φ stops being a smooth, finite function; infinite if it does not."""

    overflow: Array  # The last before it is not finite.
    jump: Array  # The last before it jumps, as it does where a logarithm or root changes branch.
    overflow_error: Array  # Bounds on what each does to a value, in the payoff's unit.
    jump_error: Array


def mass_and_mean(model: Model, maturity: Array) -> Array:
    """ln φ(0) and ln φ(−i). Both should be 0, but for the mass that a default takes away."""
    values = model.log_cf(jnp.array([0, -1j]), maturity)
    # A formula may be 0/0 at exactly these points, which says nothing.
    return jnp.where(jnp.isnan(values), 0, values)


def misnormalisation(log_mass: Array, log_mean: Array) -> tuple[Array, Array]:
    """How far φ(0) lies from (0, 1], and φ(−i) from 1."""
    excess = jnp.abs(jnp.expm1(lax.complex(jnp.maximum(log_mass.real, 0), log_mass.imag)))
    return excess, jnp.abs(jnp.expm1(log_mean))


def find_breaks(model: Model, maturity: Array, decay: int) -> Breaks:
    """`decay` is the power of the frequency by which the payoff's transform falls."""
    u = jnp.asarray(np.geomspace(0.05, 1e6 if single_precision() else 1e9, _SAMPLES), float)

    def sample(u: Array) -> Array:
        values = jax.jvp(lambda x: model.log_cf(x + 0j, maturity), (u,), (jnp.ones_like(u),))
        return jnp.stack([u + 0j, *values])

    points = sample(u)
    sound = jnp.cumsum(~jnp.isfinite(points[1])) == 0
    # Beyond an overflow |φ| is unknown, so it is taken to fall no further.
    last = jnp.maximum(sound.sum() - 1, 0)
    modulus = jnp.exp(jnp.minimum(jnp.where(sound, points[1].real, points[1, last].real), 0))
    sizes = jnp.where(sound[0], modulus, 1) * u ** (1 - decay) * jnp.log(u[1] / u[0])
    # Both the true φ and its stand-in count, at 2/π each, and twice over for paths nearby.
    beyond = 8 / math.pi * lax.cumsum(sizes, reverse=True)

    # A ripple too fine for the samples looks like a jump, but only a jump survives bisection.
    gaps = jnp.where(sound[1:], _unexplained(points[:, :-1], points[:, 1:]), 0)
    padded = jnp.pad(gaps, 1, "edge")
    isolated = gaps > 3 * jnp.maximum(padded[:-2], padded[2:])
    signs = jnp.stack([isolated * jnp.minimum(gaps, 1e-2), gaps > 1e-2, gaps > 0.3])
    suspects = lax.top_k(signs * beyond[:-1], 2)[1].ravel()

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = ends
        middle = sample(0.5 * (left[0] + right[0]).real)
        first = _unexplained(left, middle) >= _unexplained(middle, right)
        return jnp.where(first, left, middle), jnp.where(first, middle, right)

    ends = fold(
        halve, 12 if single_precision() else 18, (points[:, suspects], points[:, suspects + 1])
    )
    rounding = (
        math.sqrt(epsilon()) * (100 + jnp.abs(ends[0][1])) / (30 if single_precision() else 1)
    )
    jumps = sound[suspects + 1] & (_unexplained(*ends) > rounding)
    return Breaks(
        jnp.where(sound[-1], jnp.inf, u[last]),
        jnp.where(jumps, ends[0][0].real, jnp.inf).min(),
        jnp.where(sound[-1], 0, beyond[last]),
        jnp.where(jumps, beyond[suspects], 0).max(),
    )


def _unexplained(left: Array, right: Array) -> Array:
    """The change in φ between two samples of (u, ln φ, its slope) that the slopes leave over."""
    rest = right[1] - left[1] - 0.5 * (right[0] - left[0]) * (left[2] + right[2])
    # A whole turn of the phase changes nothing.
    return jnp.nan_to_num(jnp.hypot(rest.real, 2 * jnp.sin(0.5 * rest.imag)))
