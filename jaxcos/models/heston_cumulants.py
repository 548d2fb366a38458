"""Heston's c1, c2 and c4 in closed form, derived in exact fractions at first use.

The cumulant generating function is v0·B + κθ∫B, and B = Σ bₙwⁿ turns the Riccati equation into

    bₙ' = −κbₙ + ρσ·bₙ₋₁ + (σ²/2) Σ bᵢbₙ₋ᵢ + (−1/2, 1/2, 0, 0)ₙ.

So each cumulant is a sum of monomials T(ρσT)^i (σ²T²/2)^j, each times a function of x = κT.
These functions are polynomials in 1/x and e^(−x), which cancel for small x, where their Taylor
series take over. The result equals the appendix of Le Floc'h (2020), with its c4 corrected.
"""

import functools
import math
from collections import defaultdict
from fractions import Fraction
from itertools import product
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.models.base import Parameter

_ORDERS = (1, 2, 4)
# Below this x the Taylor series are used. A higher limit needs more terms, and a lower one lets the
# closed forms cancel more.
_SERIES_LIMIT, _SERIES_TERMS = 2.0, 36
# Up to the fourth cumulant, the closed forms hold 1/x to the power 7 and e^(−x) to the power 4.
_INVERSE_POWERS, _DECAY_POWERS = 8, 5

# {(i, j, m, k): c} stands for Σ c (ρσ)^i (σ²/2)^j t^m e^(−kt), in time units that make κ = 1.
Terms: TypeAlias = dict[tuple[int, ...], Fraction]


@jax.jit
@functools.partial(jnp.vectorize, signature="(),(),(),(),(),()->(),(),()")
def heston_cumulants(
    v0: Parameter, kappa: Parameter, theta: Parameter, sigma: Parameter, rho: Parameter, time: Array
) -> tuple[Array, Array, Array]:
    """c1, c2 and c4 of ln(F_T/F_0)."""
    monomials, closed, series = _tables()
    # The tables are copied, since JAX remembers the type to which it converted an array even after
    # float64 is switched on or off.
    closed, series = (table.astype(jnp.result_type(float)) for table in (closed, series))
    x = kappa * time
    small = x < _SERIES_LIMIT
    large_x = jnp.where(small, _SERIES_LIMIT, x)
    by_decay = jnp.polyval(closed, 1 / large_x)
    from_v0, from_theta = jnp.where(
        small,
        jnp.polyval(series, jnp.where(small, x, 0), unroll=1),
        jnp.polyval(by_decay, jnp.exp(-large_x)),
    )
    values = time * (v0 * from_v0 + theta * from_theta)
    leverage = rho * sigma * time
    vol_of_vol = 0.5 * (sigma * time) ** 2
    totals = dict.fromkeys(_ORDERS, jnp.zeros_like(x))
    for (order, i, j), value in zip(monomials, values, strict=True):
        totals[order] += leverage**i * vol_of_vol**j * value
    return totals[1], totals[2], totals[4]


@functools.cache
def _tables() -> tuple[list[tuple[int, int, int]], np.ndarray, np.ndarray]:
    """Each monomial's (order, i, j), then its functions' coefficients, highest power first.

    The closed forms' axes are power of 1/x, power of e^(−x), v0 or θ, and monomial. The series'
    are power of x, v0 or θ, and monomial.
    """
    b = _riccati_coefficients()
    monomials = sorted({(order, i, j) for order in _ORDERS for i, j, _, _ in b[order]})
    closed = np.zeros((_INVERSE_POWERS, _DECAY_POWERS, 2, len(monomials)))
    series = np.zeros((_SERIES_TERMS, 2, len(monomials)), object)
    for order in _ORDERS:
        # v0 multiplies bₙ, and θ multiplies its integral.
        for part, terms in enumerate([b[order], _integrate(b[order], decay=0)]):
            for (i, j, m, k), c in terms.items():
                column = monomials.index((order, i, j))
                inverse_power = 1 + i + 2 * j - m
                c *= math.factorial(order)
                closed[inverse_power, k, part, column] = c
                for power in range(_SERIES_TERMS):
                    n = power + inverse_power
                    series[power, part, column] += c * Fraction((-k) ** n, math.factorial(n))
    return monomials, closed[::-1, ::-1], series[::-1].astype(float)


def _riccati_coefficients() -> dict[int, Terms]:
    """The coefficients b₁ to b₄ of the powers of w in B, by their order."""
    b: dict[int, Terms] = {}
    for n in range(1, 5):
        source: Terms = defaultdict(Fraction)
        if n <= 2:
            source[0, 0, 0, 0] = Fraction((-1) ** n, 2)
        for (i, j, m, k), c in b.get(n - 1, {}).items():
            source[i + 1, j, m, k] += c
        for left in range(1, n):
            for (first, c), (second, d) in product(b[left].items(), b[n - left].items()):
                i, j, m, k = map(sum, zip(first, second, strict=True))
                source[i, j + 1, m, k] += c * d
        b[n] = _integrate(source, decay=1)
    return b


def _integrate(source: Terms, decay: int) -> Terms:
    """The y with y' = source − decay·y and y(0) = 0."""
    y: Terms = defaultdict(Fraction)
    for (i, j, m, k), c in source.items():
        if k == decay:
            y[i, j, m + 1, k] += c / (m + 1)
            continue
        for power in range(m + 1):
            y[i, j, power, k] -= c * math.perm(m, m - power) / (k - decay) ** (m - power + 1)
        y[i, j, 0, decay] += c * math.factorial(m) / (k - decay) ** (m + 1)
    return y
