"""The Riccati equation of a square-root variance, solved without cancellation.

In Heston's model ln φ is linear in B(T) and in ∫B dt over [0, T], where

    B' = q/2 − βB + σ²B²/2,   B(0) = 0.

For the frequency u and w = iu, the coefficients are q = w² − w and β = κ − ρσw. The discriminant is
d² = β² − σ²q, which the code calls `d2`.

`plain_solution` is the formula of the papers. `solve` is the same function, made fast and kept
accurate where that formula loses its digits: as σ, κ or d go to 0.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.hints import fusion_barrier, in_one_kernel, keep_fused
from jaxcos.numerics.riccati_slopes import RiccatiSolution, slopes
from jaxcos.numerics.types import FloatArray

# For |ξ| = |dT/2|² below this limit, the solution comes from its power series in ξ. Above it, the
# closed form's 1 − e^(−dT) has |dT| ≥ 1/2, and so does not cancel as it does near d = 0.
_SERIES_LIMIT = 1 / 16
# The Taylor series of cosh √ξ and sinh(√ξ)/√ξ. Eight terms reach rounding error below that limit.
_COSH = [1 / math.factorial(2 * k) for k in range(8)]
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(8)]


def plain_solution(
    q: Array, beta: Array, sigma: FloatArray, time: FloatArray
) -> tuple[Array, Array]:
    """Return B and ∫B dt, in the form of Albrecher et al. (2007), whose logarithm never jumps."""
    d = jnp.sqrt(beta**2 - sigma**2 * q)
    g = (beta - d) / (beta + d)
    decay = jnp.exp(-d * time)
    b = (beta - d) / sigma**2 * (1 - decay) / (1 - g * decay)
    integral = ((beta - d) * time - 2 * jnp.log((1 - g * decay) / (1 - g))) / sigma**2
    return b, integral


def discriminant(w: Array, kappa: FloatArray, sigma: FloatArray, rho: FloatArray) -> Array:
    """Return d² = (κ − ρσw)² − σ²(w² − w), arranged so that nothing cancels at ρ = ±1."""
    return kappa**2 + w * (sigma * (sigma - 2 * kappa * rho) - sigma**2 * (1 - rho) * (1 + rho) * w)


def solve(
    q: Array,
    beta: Array,
    d2: Array,
    sigma: FloatArray,
    time: FloatArray,
    parameters_in_q: bool = False,
) -> RiccatiSolution:
    """Return the solution at T = `time`.

    `d2` must equal β² − σ²q. The caller supplies it because it can avoid the cancellation in that
    difference. Derivatives follow q, β and σ, and ignore the tangent of `d2`.

    For one asset, q depends on the frequency alone. A derivative by q is then part of a cumulant,
    which is a derivative of high order, and gets a slower and more accurate rule. Set
    `parameters_in_q` if q depends on the model's parameters too, to keep the fast rule.
    """
    sigma2 = jnp.asarray(sigma * sigma, float)
    return _solve(parameters_in_q, q, beta, d2, sigma2, jnp.asarray(time, float))


@jax.jit
def _closed_form(q: Array, beta: Array, d2: Array, sigma2: Array, time: Array) -> RiccatiSolution:
    """Return the solution, for σ² = `sigma2`.

    With h = βT/2, ξ = (dT/2)² and G = cosh(dT/2) + β sinh(dT/2)/d,

        B = q sinh(dT/2)/(dG),   ∫B dt = 2(h − ln G)/σ².

    Writing G = e^m (1 + σ²x) gives ∫B dt = 2((h − m)/σ² − x·ln(1 + σ²x)/(σ²x)), whose last factor
    is smooth at σ = 0. The exponent m is chosen so that nothing cancels:

    - In general m = dT/2.
    - For small ξ, where d = √d² has no derivative, G is a series in ξ. If h is small too, m = h.
    - For small ξ and larger h, m = 0. Then σ²qT²/4 = h² − ξ is not small, so σ² can divide.

    Every case is computed at every element, on harmless values where it does not apply.
    """
    h = beta * (0.5 * time)
    xi = d2 * (0.25 * time * time)
    small_xi = el.abs_squared(xi) < _SERIES_LIMIT**2
    # The factor 2 leaves |h² − ξ| > _SERIES_LIMIT in the third case.
    small_xi_and_h = small_xi & (el.abs_squared(h) < 2 * _SERIES_LIMIT)

    # One exponential serves all cases. `decay` is e^(−2m) in the first, and e^(−m) in the others.
    d = el.sqrt(jnp.where(small_xi, 1, d2))
    decay = el.exp(-jnp.where(small_xi, jnp.where(small_xi_and_h, h, 0), d * time))

    # The general case. One of β + d and β − d may cancel, and it follows from the other by
    # (β + d)(β − d) = σ²q.
    sum_is_larger = beta.real * d.real + beta.imag * d.imag >= 0
    larger = beta + jnp.where(sum_is_larger, d, -d)
    smaller_over_sigma2 = q * el.reciprocal(larger)
    divides_by_sigma2 = jnp.where(small_xi, ~small_xi_and_h, ~sum_is_larger)
    per_sigma2 = keep_fused(1 / jnp.where(divides_by_sigma2, sigma2, 1))
    # This is (β − d)/σ², the limit of B for long times.
    equilibrium = jnp.where(sum_is_larger, smaller_over_sigma2, el.scale(larger, per_sigma2))
    # These are 2 sinh(dT/2)/d and G, each times e^(−m).
    scaled_sinh = (1 - decay) * el.reciprocal(d)
    scaled_g = decay + 0.5 * scaled_sinh * jnp.where(
        sum_is_larger, larger, sigma2 * smaller_over_sigma2
    )

    # The cases of small ξ. G is e^h at ξ = h², so G − e^h is ξ − h² = −σ²qT²/4 times a divided
    # difference, and σ² divides out.
    g, sinhc, divided_difference = _series(
        jnp.where(small_xi, xi, 0), jnp.where(small_xi, h, 0), jnp.where(small_xi_and_h, h, 0)
    )
    series_x = jnp.where(
        small_xi_and_h,
        q * decay * divided_difference * (-0.25 * time * time),
        el.scale(g - 1, per_sigma2),
    )
    series_linear_part = jnp.where(small_xi_and_h, 0, el.scale(h, per_sigma2))

    # Each element takes its own case. The linear part is (h − m)/σ².
    x = jnp.where(small_xi, series_x, 0.5 * equilibrium * scaled_sinh)
    linear_part = jnp.where(small_xi, series_linear_part, equilibrium * (0.5 * time))
    scaled_sinh = jnp.where(small_xi, sinhc * decay * time, scaled_sinh)
    scaled_g = jnp.where(small_xi, g * decay, scaled_g)
    integral = 2 * (linear_part - x * el.log1p_ratio(sigma2 * x, scaled_g))
    per_scaled_g = el.reciprocal(scaled_g)
    per_g_squared = per_scaled_g * per_scaled_g * decay * jnp.where(small_xi, decay, 1)
    return RiccatiSolution(0.5 * scaled_sinh * per_scaled_g, integral, per_g_squared)


def _series(xi: Array, h: Array, small_h: Array) -> tuple[Array, Array, Array]:
    """Return G(ξ) = cosh √ξ + h sinh(√ξ)/√ξ, sinh(√ξ)/√ξ, and (G(ξ) − G(h²))/(ξ − h²).

    Horner's rule gives the divided difference along with the value, with no subtraction. That
    result is needed only where h is small, and `small_h` is h there and 0 elsewhere.
    """
    h_squared = small_h * small_h
    g = divided_difference = _COSH[-1] + _SINHC[-1] * h
    for k in reversed(range(len(_COSH) - 1)):
        g = g * xi + (_COSH[k] + _SINHC[k] * h)
        if k > 0:
            divided_difference = divided_difference * h_squared + g
    return g, el.polynomial(_SINHC, xi), divided_difference


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    parameters_in_q: bool, q: Array, beta: Array, d2: Array, sigma2: Array, time: Array
) -> RiccatiSolution:
    return _closed_form(q, beta, d2, sigma2, time)


@partial(_solve.defjvp, symbolic_zeros=True)
@standard_promotion
def _solve_jvp(
    parameters_in_q: bool, primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[RiccatiSolution, RiccatiSolution]:
    """Get the derivatives from the solution itself, at a fraction of the cost of the chain rule."""
    q, beta, d2, sigma2, time = primals
    d_q, d_beta, _, d_sigma2, d_time = tangents
    high_order = not parameters_in_q and not isinstance(d_q, SymbolicZero)

    def ratio_and_integral(q: Array, beta: Array, d2: Array) -> tuple[Array, Array]:
        solution = _solve(parameters_in_q, q, beta, d2, sigma2, time)
        return solution.ratio, solution.integral

    solution = _solve(parameters_in_q, *primals)
    if high_order:
        partials = slopes(*primals, solution, high_order=True)
    else:
        # Many kernels read these values, one for each Greek or parameter, so they are stored.
        ratio, integral = in_one_kernel(ratio_and_integral, 2, q, beta, d2)
        solution = solution._replace(ratio=ratio, integral=integral)
        partials = jax.tree.map(fusion_barrier, slopes(*primals, solution, high_order=False))

    terms = [
        RiccatiSolution(*(slope * tangent for slope in by_input))
        for by_input, tangent in (
            (partials.by_q, d_q),
            (partials.by_beta, d_beta),
            (partials.by_sigma2, d_sigma2),
            (partials.by_time, d_time),
        )
        if not isinstance(tangent, SymbolicZero)
    ]
    return solution, jax.tree.map(lambda first, *others: sum(others, first), *terms)
