"""The derivatives of the solution of Heston's Riccati equation, in terms of that solution.

The equation is B' = q/2 − βB + σ²B²/2 with B(0) = 0, and `riccati.py` solves it up to the time T.
The formulas here use

    h = βT/2,   ε = σ²qT²/4,   ξ = h² − ε,   G = cosh √ξ + h sinh(√ξ)/√ξ,

in which B = q·(T/2)·sinh(√ξ)/(√ξ G) and σ² ∫B dt = 2(h − ln G).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.numerics import elementary as el


class RiccatiSolution(NamedTuple):
    """The solution at the time T, or a derivative of it."""

    ratio: Array  # B/q, which is finite at q = 0.
    integral: Array  # ∫B dt over [0, T].
    by_start: Array  # 1/G², the derivative of B(T) by its start value B(0).


class Slopes(NamedTuple):
    """The partial derivatives of the solution."""

    by_q: RiccatiSolution
    by_beta: RiccatiSolution
    by_sigma2: RiccatiSolution
    by_time: RiccatiSolution


def _coth_series(terms: int) -> list[float]:
    """Return the Taylor series of p(ξ) = (√ξ coth √ξ − 1)/ξ, which obeys 2ξp' = 1 − 3p − ξp²."""
    series = [1 / 3]
    for k in range(1, terms):
        of_square = sum(a * b for a, b in zip(series, reversed(series), strict=True))
        series.append(-of_square / (2 * k + 3))
    return series


# Each pair is a limit on |ξ| and the series that replaces a division by ξ below it. The terms fall
# by |ξ|/π² each, so both series reach rounding error. Every further derivative divides by ξ again,
# so derivatives of high order need the series on a wider range.
_LOW_ORDER = (1 / 32, _coth_series(6))
_HIGH_ORDER = (1 / 4, _coth_series(13))


@partial(jax.jit, static_argnames="high_order")
def slopes(
    q: Array,
    beta: Array,
    d2: Array,
    sigma2: Array,
    time: Array,
    solution: RiccatiSolution,
    high_order: bool,
) -> Slopes:
    """Return the derivatives by q, β, σ² and T, with `d2` = β² − σ²q following them.

    They come from r = sinh(√ξ)/(√ξ G) and c = (cosh √ξ − sinh(√ξ)/√ξ)/(ξG), as functions of h and
    ε. `high_order` spends more work on digits that only the repeated derivatives of the cumulants
    would miss.
    """
    half_time = 0.5 * time
    h = el.scale(beta, half_time)
    xi = el.scale(d2, half_time * half_time)
    eps_by_sigma2 = el.scale(q, half_time * half_time)
    r = jnp.where(
        half_time > 0, el.scale(solution.ratio, 1 / jnp.where(half_time > 0, half_time, 1)), 1
    )
    cosh_over_g = 1 - h * r
    # By cosh² − sinh² = 1, r gives 1/G² more cheaply than the solver, though with cancellation.
    per_g_squared = solution.by_start if high_order else cosh_over_g * cosh_over_g - xi * r * r

    limit, series = _HIGH_ORDER if high_order else _LOW_ORDER
    small_xi = el.abs_squared(xi) < limit**2
    series_xi = jnp.where(small_xi, xi, 0)
    per_xi = el.reciprocal(jnp.where(small_xi, 1, xi))
    p = el.polynomial(series, series_xi)
    p_by_xi = el.polynomial([k * series[k] for k in range(1, len(series))], series_xi)

    c = jnp.where(small_xi, r * p, (cosh_over_g - r) * per_xi)
    r_by_eps = 0.5 * jnp.where(
        small_xi, r * r - c * cosh_over_g, (r * cosh_over_g - per_g_squared) * per_xi
    )
    c_by_eps = jnp.where(small_xi, r_by_eps * p - r * p_by_xi, (c - (1 + h) * r_by_eps) * per_xi)
    # F = σ² ∫B dt = 2(h − ln G) is 0 at ε = 0, and has this derivative by ε.
    f_by_eps = r + h * c

    # The derivative of ∫B dt by σ² is (εF' − F)/σ⁴, which cancels at small ε. There the trapezoid
    # rule for F = ∫F' dε gives ε²F''/(2σ⁴) instead. The two errors are equal where ε, on its scale
    # (1 + |h|²), is the root of the machine epsilon. For Re h < −1, G starts from a small e^h, so
    # F' varies too fast for the trapezoid.
    machine_epsilon = jnp.finfo(sigma2.dtype).eps
    small_eps = (
        sigma2**2 * el.abs_squared(eps_by_sigma2) <= machine_epsilon * (1 + el.abs_squared(h)) ** 2
    )
    use_trapezoid = small_eps & (h.real > -1)
    integral_by_sigma2 = jnp.where(
        use_trapezoid,
        0.5 * eps_by_sigma2 * eps_by_sigma2 * (r_by_eps + h * c_by_eps),
        el.scale(
            eps_by_sigma2 * f_by_eps - solution.integral, 1 / jnp.where(use_trapezoid, 1, sigma2)
        ),
    )

    b = q * solution.ratio
    eps_by_q = sigma2 * half_time * half_time
    return Slopes(
        by_q=RiccatiSolution(
            el.scale(r_by_eps, half_time * eps_by_q),
            el.scale(f_by_eps, half_time * half_time),
            el.scale(per_g_squared * f_by_eps, eps_by_q),
        ),
        by_beta=RiccatiSolution(
            el.scale(r * r + 2 * h * r_by_eps, -half_time * half_time),
            el.scale(eps_by_sigma2 * c, -time),
            el.scale(per_g_squared * (r + h * f_by_eps), -time),
        ),
        by_sigma2=RiccatiSolution(
            el.scale(eps_by_sigma2 * r_by_eps, half_time),
            integral_by_sigma2,
            per_g_squared * f_by_eps * eps_by_sigma2,
        ),
        by_time=RiccatiSolution(
            0.5 * per_g_squared, b, per_g_squared * (el.scale(b, sigma2) - beta)
        ),
    )
