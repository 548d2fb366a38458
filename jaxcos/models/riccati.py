"""The Riccati equation of a square-root variance, solved without cancellation."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.models.base import Parameter

# Below this |dT/2|² the solution comes from its series, which the terms below sum to rounding.
_SERIES_LIMIT = 1 / 16
_COSH = [1 / math.factorial(2 * k) for k in range(8)]
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(8)]


def discriminant(w: Array, kappa: Parameter, sigma: Parameter, rho: Parameter) -> Array:
    """d² = (κ − ρσw)² − σ²(w² − w), arranged so that nothing cancels at ρ = ±1."""
    return kappa**2 + w * (sigma * (sigma - 2 * kappa * rho) - sigma**2 * (1 - rho) * (1 + rho) * w)


@jax.jit
def solve(
    q: Array, beta: Array, d2: Array, sigma: Parameter, time: Parameter
) -> tuple[Array, Array]:
    """B(time) and ∫B dt, where B' = q/2 − βB + σ²B²/2, B(0) = 0 and d2 = β² − σ²q.

    With h = βT/2 and G = cosh(dT/2) + β sinh(dT/2)/d, B = q sinh(dT/2)/(dG) and
    ∫B = 2(h − ln G)/σ². Writing G = e^m (1 + σ²x) takes the division by σ² out. The m that
    leaves no cancellation is dT/2 in general. Near d = 0, where √ has no derivative, G is a
    series in d², and m is h if that is small too and 0 if not.
    """
    variance = sigma * sigma
    h, xi = beta * (0.5 * time), d2 * (0.25 * time * time)
    near = el.norm(xi) < _SERIES_LIMIT**2
    tiny = near & (el.norm(h) < 2 * _SERIES_LIMIT)

    d = el.sqrt(jnp.where(near, 1, d2))
    decay = el.exp(-jnp.where(near, jnp.where(tiny, h, 0), d * time))
    # (β + d)(β − d) = σ²q gives the factor that cancels from the one that does not.
    aligned = beta.real * d.real + beta.imag * d.imag >= 0
    larger = beta + jnp.where(aligned, d, -d)
    quotient = q * el.reciprocal(larger)
    divisible = jnp.where(near, ~tiny, ~aligned)
    per_variance = el.fused(1 / jnp.where(divisible, variance, 1))
    root = jnp.where(aligned, quotient, el.scale(larger, per_variance))
    y = (1 - decay) * el.reciprocal(d)
    growth = decay + 0.5 * y * jnp.where(aligned, larger, variance * quotient)

    g, sinhc, slope = _series(jnp.where(near, xi, 0), jnp.where(near, h, 0), jnp.where(tiny, h, 0))
    x_near = jnp.where(
        tiny, q * decay * slope * (-0.25 * time * time), el.scale(g - 1, per_variance)
    )
    drift_near = jnp.where(tiny, 0, el.scale(h, per_variance))

    x = jnp.where(near, x_near, 0.5 * root * y)
    drift = jnp.where(near, drift_near, root * (0.5 * time))
    y = jnp.where(near, sinhc * decay * time, y)
    growth = jnp.where(near, g * decay, growth)
    integral = 2 * (drift - x * el.log1p_ratio(variance * x, growth))
    return 0.5 * q * y * el.reciprocal(growth), integral


def _series(xi: Array, h: Array, small_h: Array) -> tuple[Array, Array, Array]:
    """G and sinh(√ξ)/√ξ at ξ = (dT/2)², and G's divided difference between ξ and h²."""
    square = small_h * small_h
    g = slope = _COSH[-1] + _SINHC[-1] * h
    for k in range(len(_COSH) - 2, -1, -1):
        g = g * xi + (_COSH[k] + _SINHC[k] * h)
        if k > 0:
            slope = slope * square + g
    return g, el.polynomial(_SINHC, xi), slope


def stays_finite(beta: Array, d2: Array, time: Parameter) -> Array:
    """Whether B, for real β and d², has no pole up to `time`: whether G stays positive."""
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
