"""The range and highest frequency that meet a tolerance, and the errors of given ones.

The range error is bounded by Chernoff's inequality, P(X < a) ≤ M(−s) e^(sa) with
M(s) = E[e^(sX)], at the best s inside the strip of finite moments. Below a, a put differs from its
cosine extension by at most min(e^(2a − y), K), which gains a factor of e^(a·min(s, 1)).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.strip import Strip, largest_scale
from jaxcos.numerics import elementary as el
from jaxcos.numerics.minimum import distance, minimise

# Bounds on terms, summed from U on, come to at most this times |φ(U)| U^(1 − decay).
_TERM_FACTOR = 4 / math.pi
_CLOSEST = 0.01


class Truncation(NamedTuple):
    a: Array
    b: Array
    frequency: Array  # Infinite if φ does not decay enough.


def truncate(phi: Phi, payoff: Payoff, strip: Strip, budget: Array, longest: int) -> Truncation:
    """The range and frequency that leave at most `budget` in each tail and in the series.

    The three searches run side by side, so that the program holds φ once for all of them.
    """
    log_budget = jnp.log(budget)
    room = jnp.hstack([*strip.margins(), jnp.full_like(strip.low, largest_scale())])
    for_a, for_b, for_frequency = np.eye(3, dtype=bool)[..., None]

    def cost(x: Array) -> Array:
        s = jnp.where(for_a, -x, jnp.where(for_b, 1 + x, 0))
        bound = _log_bound(phi, payoff, lax.complex(s, jnp.where(for_frequency, x, 0)))
        rate = jnp.abs(s) + payoff.growth * jnp.clip(-s, 0, 1)
        quantile = (jnp.maximum(bound, 0) - log_budget) / rate
        enough = _log_remainder(payoff, bound, x) <= log_budget
        return jnp.where(for_frequency, jnp.where(enough, x, jnp.inf), quantile)

    # Many small grids overshoot the frequency least, for a given number of values of φ.
    least = minimise(cost, room, _CLOSEST, points=8, passes=4)[1]
    left, right, frequency = jnp.split(least, 3, axis=1)
    # M(1) = 1 bounds the right tail even if no higher moment is finite.
    a, b = -left, jnp.minimum(right, -2 * log_budget)
    if not phi.has_envelope:
        frequency = _last_ripple(phi, payoff, math.pi / (b - a), longest, log_budget)
    return Truncation(a, b, frequency)


def range_error(phi: Phi, payoff: Payoff, strip: Strip) -> Callable[[Array, Array, Array], Array]:
    """The function of (a, b, z) that bounds the error from the mass outside a ≤ z ≤ b."""
    down, up = (
        distance(jnp.linspace(0, 1, 96), room, _CLOSEST)[:, None] for room in strip.margins()
    )
    bound = _log_bound(phi, payoff, jnp.concatenate([-down, 1 + up], 1).astype(complex))
    left, right = jnp.split(jnp.where(jnp.isnan(bound), jnp.inf, jnp.maximum(bound, 0)), 2, axis=1)

    def error(a: Array, b: Array, z: Array) -> Array:
        a, b, x = a[..., None], b[..., None], z[..., None]
        below = jnp.min(left + down * a + payoff.growth * jnp.minimum(down, 1) * (a - x), axis=2)
        above = jnp.min(right - (1 + up) * (2 * b - x), axis=2)
        return jnp.exp(payoff.growth * z) * jnp.minimum(jnp.exp(below) + jnp.exp(above), 1)

    return error


def series_error(phi: Phi, payoff: Payoff, spacing: Array, terms: Array) -> Array:
    """A bound, in the payoff's unit, on the terms from `terms` on."""
    ratio = 1.05
    u = terms * spacing * ratio ** np.arange(256)
    sizes = jnp.exp(_log_remainder(payoff, _log_bound(phi, payoff, el.times_i(u)), u))
    between = (ratio - 1) * jnp.nansum(sizes, axis=1, keepdims=True)
    return sizes[:, :1] / terms + between + jnp.nan_to_num(sizes[:, -1:])


def _log_bound(phi: Phi, payoff: Payoff, w: Array) -> Array:
    return phi.log_bound(w) + payoff.log_excess(w)


def _log_remainder(payoff: Payoff, log_bound: Array, frequency: Array) -> Array:
    return log_bound + math.log(_TERM_FACTOR) - payoff.growth * el.log(frequency)


def _last_ripple(
    phi: Phi, payoff: Payoff, spacing: Array, longest: int, log_budget: Array
) -> Array:
    """Jumps can revive |φ| after it has fallen, so without an envelope it is sampled densely."""
    u = spacing * np.geomspace(8, 2 * longest, 384)
    remainder = _log_remainder(payoff, _log_bound(phi, payoff, el.times_i(u)), u)
    # Between samples a ripple may stand somewhat higher. A formula may overflow to NaN far out,
    # which is harmless only after φ has died.
    alive = remainder > log_budget - 1
    alive |= jnp.isnan(remainder) & jnp.pad(alive[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    return 1.05 * jnp.max(jnp.where(alive, u, u[:, :1]), axis=1, keepdims=True)
