"""The Riccati equation of a square-root variance, solved without cancellation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcos import elementary as el
from jaxcos.models.base import Parameter

# Below this |dT/2|² the solution comes from its series, which the terms below sum to rounding.
_SERIES_LIMIT = 1 / 16
_COSH = [1 / math.factorial(2 * k) for k in range(8)]
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(8)]
# (√ξ coth √ξ − 1)/ξ.
_COTH = [1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875, 4 / 18243225]


def discriminant(w: Array, kappa: Parameter, sigma: Parameter, rho: Parameter) -> Array:
    """d² = (κ − ρσw)² − σ²(w² − w), arranged so that nothing cancels at ρ = ±1."""
    return kappa**2 + w * (sigma * (sigma - 2 * kappa * rho) - sigma**2 * (1 - rho) * (1 + rho) * w)


def solve(
    q: Array, beta: Array, d2: Array, sigma: Parameter, time: Parameter
) -> tuple[Array, Array]:
    """B(time)/q and ∫B dt, where B' = q/2 − βB + σ²B²/2, B(0) = 0 and d2 = β² − σ²q."""
    return _solve(q, beta, d2, jnp.asarray(sigma * sigma, float), jnp.asarray(time, float))


@jax.jit
def _closed_form(
    q: Array, beta: Array, d2: Array, variance: Array, time: Array
) -> tuple[Array, Array]:
    """B/q and ∫B dt.

    With h = βT/2 and G = cosh(dT/2) + β sinh(dT/2)/d, B = q sinh(dT/2)/(dG) and
    ∫B = 2(h − ln G)/σ². Writing G = e^m (1 + σ²x) takes the division by σ² out. The m that
    leaves no cancellation is dT/2 in general. Near d = 0, where √ has no derivative, G is a
    series in d², and m is h if that is small too and 0 if not.
    """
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
    return 0.5 * y * el.reciprocal(growth), integral


def _series(xi: Array, h: Array, small_h: Array) -> tuple[Array, Array, Array]:
    """G and sinh(√ξ)/√ξ at ξ = (dT/2)², and G's divided difference between ξ and h²."""
    square = small_h * small_h
    g = slope = _COSH[-1] + _SINHC[-1] * h
    for k in range(len(_COSH) - 2, -1, -1):
        g = g * xi + (_COSH[k] + _SINHC[k] * h)
        if k > 0:
            slope = slope * square + g
    return g, el.polynomial(_SINHC, xi), slope


_solve = jax.custom_jvp(_closed_form)


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    """Derivatives from the solution itself, at a fraction of the cost of the chain rule."""
    if not isinstance(tangents[0], SymbolicZero):
        # Cumulants need every order by q at q = 0, which only the closed form has.
        filled = [jnp.zeros(t.shape, t.dtype) if type(t) is SymbolicZero else t for t in tangents]
        return jax.jvp(_closed_form, primals, tuple(filled))
    solution = tuple(map(el.stored, _solve(*primals)))
    slopes = _slopes(*primals, *solution)
    change = [jnp.zeros_like(part) for part in solution]
    for by_input, tangent in zip(slopes, (tangents[1], *tangents[3:]), strict=True):
        if not isinstance(tangent, SymbolicZero):
            change = [
                old + el.stored(slope) * tangent
                for old, slope in zip(change, by_input, strict=True)
            ]
    return solution, tuple(change)


@jax.jit
def _slopes(
    q: Array, beta: Array, d2: Array, variance: Array, time: Array, b: Array, integral: Array
) -> tuple[tuple[Array, Array], ...]:
    """The derivatives of (B/q, ∫B) by β, by σ² and by time, with d² following them.

    They follow from r = sinh(√ξ)/(√ξ G) = 2b/T and c = (cosh √ξ − sinh(√ξ)/√ξ)/(ξG), as functions
    of h and ε = σ²qT²/4, where ξ = h² − ε.
    """
    half = 0.5 * time
    h, xi, area = el.scale(beta, half), el.scale(d2, half * half), el.scale(q, half * half)
    r = el.scale(b, 1 / half)
    near = el.norm(xi) < _SERIES_LIMIT**2
    small_xi, per_xi = jnp.where(near, xi, 0), el.reciprocal(jnp.where(near, 1, xi))
    coth = el.polynomial(_COTH, small_xi)
    coth_slope = el.polynomial([k * c for k, c in enumerate(_COTH)][1:], small_xi)

    c = jnp.where(near, r * coth, (1 - (1 + h) * r) * per_xi)
    r_by_eps = 0.5 * (r * r - c * (1 - h * r))
    c_by_eps = jnp.where(near, r_by_eps * coth - r * coth_slope, (c - (1 + h) * r_by_eps) * per_xi)
    # σ²∫B has the derivative area·(r + hc) by σ². At small ε a trapezoid avoids the quotient.
    eps = jnp.finfo(variance.dtype).eps
    flat = (variance**2 * el.norm(area) <= eps * (1 + el.norm(h)) ** 2) & (h.real > -1)
    integral_by_variance = jnp.where(
        flat,
        0.5 * area * area * (r_by_eps + h * c_by_eps),
        el.scale(area * (r + h * c) - integral, 1 / jnp.where(flat, 1, variance)),
    )
    return (
        (el.scale(r * r + 2 * h * r_by_eps, -half * half), el.scale(area * c, -time)),
        (el.scale(area * r_by_eps, half), integral_by_variance),
        (0.5 - b * (beta - el.scale(q * b, 0.5 * variance)), q * b),
    )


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
