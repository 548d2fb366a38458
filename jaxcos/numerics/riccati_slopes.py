"""Derivatives of the Riccati solution, written in terms of the solution."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.numerics import elementary as el

# The series of (√ξ coth √ξ − 1)/ξ, from that function's own equation 2ξp' = 1 − 3p − ξp².
_COTH = [1 / 3]
for _k in range(1, 13):
    _COTH.append(-sum(a * b for a, b in zip(_COTH, _COTH[::-1], strict=True)) / (2 * _k + 3))


class Solution(NamedTuple):
    ratio: Array  # B/q.
    integral: Array  # ∫B dt.
    memory: Array  # 1/G², the derivative of B by its start value.


@partial(jax.jit, static_argnames="high_order")
def slopes(
    q: Array,
    beta: Array,
    d2: Array,
    variance: Array,
    time: Array,
    solution: Solution,
    high_order: bool,
) -> tuple[Solution, ...]:
    """The derivatives by q, β, σ² and time, with d² following them.

    They come from r = sinh(√ξ)/(√ξ G) and c = (cosh √ξ − sinh(√ξ)/√ξ)/(ξG) as functions of
    h = βT/2 and ε = σ²qT²/4, where ξ = h² − ε. `high_order` spends more work on keeping digits that
    only the repeated derivatives of the cumulants would miss.
    """
    half = 0.5 * time
    h, xi, area = el.scale(beta, half), el.scale(d2, half * half), el.scale(q, half * half)
    r = jnp.where(half > 0, el.scale(solution.ratio, 1 / jnp.where(half > 0, half, 1)), 1)
    cosh = 1 - h * r
    memory = solution.memory if high_order else cosh * cosh - xi * r * r

    limit, series = (1 / 4, _COTH) if high_order else (1 / 32, _COTH[:6])
    near = el.norm(xi) < limit**2
    small_xi, per_xi = jnp.where(near, xi, 0), el.reciprocal(jnp.where(near, 1, xi))
    coth = el.polynomial(series, small_xi)
    coth_slope = el.polynomial([k * term for k, term in enumerate(series)][1:], small_xi)

    c = jnp.where(near, r * coth, (cosh - r) * per_xi)
    r_by_eps = 0.5 * jnp.where(near, r * r - c * cosh, (r * cosh - memory) * per_xi)
    c_by_eps = jnp.where(near, r_by_eps * coth - r * coth_slope, (c - (1 + h) * r_by_eps) * per_xi)
    pull = r + h * c  # The derivative of −2 ln G by ε.

    # σ²∫B has the derivative area·pull by σ². At small ε a trapezoid avoids the quotient.
    eps = jnp.finfo(variance.dtype).eps
    flat = (variance**2 * el.norm(area) <= eps * (1 + el.norm(h)) ** 2) & (h.real > -1)
    integral_by_variance = jnp.where(
        flat,
        0.5 * area * area * (r_by_eps + h * c_by_eps),
        el.scale(area * pull - solution.integral, 1 / jnp.where(flat, 1, variance)),
    )
    b, eps_by_q = q * solution.ratio, variance * half * half
    return (
        Solution(
            el.scale(r_by_eps, half * eps_by_q),
            el.scale(pull, half * half),
            el.scale(memory * pull, eps_by_q),
        ),
        Solution(
            el.scale(r * r + 2 * h * r_by_eps, -half * half),
            el.scale(area * c, -time),
            el.scale(memory * (r + h * pull), -time),
        ),
        Solution(el.scale(area * r_by_eps, half), integral_by_variance, memory * pull * area),
        Solution(0.5 * memory, b, memory * (el.scale(b, variance) - beta)),
    )
