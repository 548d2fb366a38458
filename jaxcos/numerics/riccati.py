"""The Riccati equation of a square-root variance, solved without cancellation.

`plain_solution` is the formula of the papers. `solve` is the same function, made fast and kept
accurate where that formula loses its digits: as σ, κ or d go to 0.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.hints import fusion_barrier, in_one_kernel, keep_fused
from jaxcos.numerics.riccati_slopes import Solution, slopes

# Below this |dT/2|² the solution comes from its series, which the terms below sum to rounding.
_SERIES_LIMIT = 1 / 16
_COSH = [1 / math.factorial(2 * k) for k in range(8)]
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(8)]


def plain_solution(q: Array, beta: Array, sigma: Any, time: Any) -> tuple[Array, Array]:
    """B and ∫B dt, in the form of Albrecher et al. (2007), whose logarithm never jumps."""
    d = jnp.sqrt(beta**2 - sigma**2 * q)
    g, decay = (beta - d) / (beta + d), jnp.exp(-d * time)
    b = (beta - d) / sigma**2 * (1 - decay) / (1 - g * decay)
    return b, ((beta - d) * time - 2 * jnp.log((1 - g * decay) / (1 - g))) / sigma**2


def discriminant(w: Array, kappa: Any, sigma: Any, rho: Any) -> Array:
    """d² = (κ − ρσw)² − σ²(w² − w), arranged so that nothing cancels at ρ = ±1."""
    return kappa**2 + w * (sigma * (sigma - 2 * kappa * rho) - sigma**2 * (1 - rho) * (1 + rho) * w)


def solve(
    q: Array, beta: Array, d2: Array, sigma: Any, time: Any, parameters_in_q: bool = False
) -> Solution:
    """Solve B' = q/2 − βB + σ²B²/2, B(0) = 0, given d2 = β² − σ²q.

    Unless there are `parameters_in_q`, a derivative by q is taken to be one of the cumulants'.
    """
    variance, time = jnp.asarray(sigma * sigma, float), jnp.asarray(time, float)
    return _solve(parameters_in_q, q, beta, d2, variance, time)


@jax.jit
def _closed_form(q: Array, beta: Array, d2: Array, variance: Array, time: Array) -> Solution:
    """The solution, for σ² = `variance`.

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
    per_variance = keep_fused(1 / jnp.where(divisible, variance, 1))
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
    inverse = el.reciprocal(growth)
    memory = inverse * inverse * decay * jnp.where(near, decay, 1)
    return Solution(0.5 * y * inverse, integral, memory)


def _series(xi: Array, h: Array, small_h: Array) -> tuple[Array, Array, Array]:
    """G and sinh(√ξ)/√ξ at ξ = (dT/2)², and G's divided difference between ξ and h²."""
    square = small_h * small_h
    g = slope = _COSH[-1] + _SINHC[-1] * h
    for k in range(len(_COSH) - 2, -1, -1):
        g = g * xi + (_COSH[k] + _SINHC[k] * h)
        if k > 0:
            slope = slope * square + g
    return g, el.polynomial(_SINHC, xi), slope


_solve = jax.custom_jvp(lambda _, *numbers: _closed_form(*numbers), nondiff_argnums=(0,))


@partial(_solve.defjvp, symbolic_zeros=True)
@standard_promotion
def _solve_jvp(parameters_in_q: bool, primals: Any, tangents: Any) -> Any:
    """Derivatives from the solution itself, at a fraction of the cost of the chain rule."""
    by_q, by_beta, _, by_variance, by_time = tangents
    high_order = not (parameters_in_q or isinstance(by_q, SymbolicZero))
    again = partial(_solve, parameters_in_q)
    solution = again(*primals)
    if not high_order:
        ratio, integral = in_one_kernel(lambda *x: again(*x, *primals[3:])[:2], 2, *primals[:3])
        solution = solution._replace(ratio=ratio, integral=integral)
    all_slopes = slopes(*primals, solution, high_order=high_order)
    all_slopes = all_slopes if high_order else jax.tree.map(fusion_barrier, all_slopes)
    changes = [
        [slope * tangent for slope in by_input]
        for by_input, tangent in zip(all_slopes, (by_q, by_beta, by_variance, by_time), strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return solution, Solution(*(sum(terms[1:], terms[0]) for terms in zip(*changes, strict=True)))
