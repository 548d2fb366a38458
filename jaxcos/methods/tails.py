"""The range and highest frequency that meet a tolerance, and the errors of given ones.

The range error is bounded by Chernoff's inequality, P(X < a) ≤ M(−s) e^(sa) with
M(s) = E[e^(sX)], at the best s inside the strip of finite moments. Below a, a put differs from its
cosine extension by at most min(e^(2a − y), K), which gains a factor of e^(a·min(s, 1)).
Every argument has a first axis of maturities.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import Survey
from jaxcos.methods.zoom import distance, largest_scale, rooms, zoom

# Bounds on terms, summed from U on, come to at most this times |φ(U)| U^(1 − decay).
_TERM_FACTOR = 4 / math.pi
_CLOSEST = 0.01


class Truncation(NamedTuple):
    a: Array
    b: Array
    frequency: Array  # Infinite if φ does not decay enough.


def truncate(
    integrand: Integrand, budget: float, longest: int, maturity: Array, found: Survey
) -> Truncation:
    """The range and frequency that leave at most `budget` in each tail and in the series.

    The three searches run side by side, so that the program holds φ once for all of them.
    """
    log_budget = math.log(budget)
    room = jnp.stack([*rooms(found), jnp.full_like(maturity, largest_scale())], axis=1)

    def cost(x: Array, trip: Array) -> Array:
        lane = el.in_loop(lax.broadcasted_iota(x.dtype, x.shape, 1), trip)
        s = jnp.where(lane == 0, -x, jnp.where(lane == 1, 1 + x, 0))
        bound = integrand.log_bound(lax.complex(s, jnp.where(lane == 2, x, 0)), maturity, trip)
        rate = jnp.abs(s) + integrand.payoff.growth * jnp.clip(-s, 0, 1)
        quantile = (jnp.maximum(bound, 0) - log_budget) / rate
        enough = _log_remainder(integrand, bound, x) <= log_budget
        return jnp.where(lane == 2, jnp.where(enough, x, jnp.inf), quantile)

    # Many small grids overshoot the frequency least, for a given number of values of φ.
    left, right, frequency = zoom(cost, room, _CLOSEST, points=8, passes=4)[1].T
    # M(1) = 1 bounds the right tail even if no higher moment is finite.
    a, b = -left, jnp.minimum(right, -2 * log_budget)
    if not integrand.has_envelope:
        frequency = _last_ripple(integrand, maturity, math.pi / (b - a), longest, log_budget)
    return Truncation(a, b, frequency)


def _log_remainder(integrand: Integrand, log_bound: Array, frequency: Array) -> Array:
    # `log_bound` already holds the factor that turns a probability into a density.
    return log_bound + math.log(_TERM_FACTOR) - integrand.payoff.growth * el.log(frequency)


def _last_ripple(
    integrand: Integrand, maturity: Array, spacing: Array, longest: int, log_budget: float
) -> Array:
    """Jumps can revive |φ| after it has fallen, so without an envelope it is sampled densely."""
    u = spacing[:, None] * np.geomspace(8, 2 * longest, 384)[None]
    remainder = _log_remainder(integrand, integrand.log_bound(el.times_i(u), maturity), u)
    # Between samples a ripple may stand somewhat higher. A formula may overflow to NaN far out,
    # which is harmless only after φ has died.
    alive = remainder > log_budget - 1
    alive |= jnp.isnan(remainder) & jnp.pad(alive[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    return 1.05 * jnp.max(jnp.where(alive, u, u[:, :1]), axis=1)


def range_error(
    integrand: Integrand, maturity: Array, found: Survey, a: Array, b: Array, z: Array
) -> Array:
    """A bound on the error from the mass outside [a, b], for rows of z with a ≤ z ≤ b."""
    places, growth = jnp.linspace(0, 1, 96)[None], integrand.payoff.growth
    down, up = (distance(places, room[:, None], _CLOSEST)[:, None] for room in rooms(found))
    bound = integrand.log_bound(jnp.concatenate([-down, 1 + up], 1).astype(complex), maturity)
    left, right = jnp.split(jnp.where(jnp.isnan(bound), jnp.inf, jnp.maximum(bound, 0)), 2, axis=1)
    a, b, x = a[..., None], b[..., None], z[..., None]
    below = jnp.min(left + down * a + growth * jnp.minimum(down, 1) * (a - x), axis=2)
    above = jnp.min(right - (1 + up) * (2 * b - x), axis=2)
    return jnp.exp(growth * z) * jnp.minimum(jnp.exp(below) + jnp.exp(above), 1)


def series_error(integrand: Integrand, maturity: Array, spacing: Array, terms: Array) -> Array:
    """A bound, in the payoff's unit, on the terms from `terms` on."""
    ratio = 1.05
    u = (terms * spacing)[:, None] * ratio ** np.arange(256)[None]
    sizes = jnp.exp(_log_remainder(integrand, integrand.log_bound(el.times_i(u), maturity), u))
    return sizes[:, 0] / terms + (ratio - 1) * jnp.nansum(sizes, 1) + jnp.nan_to_num(sizes[:, -1])
