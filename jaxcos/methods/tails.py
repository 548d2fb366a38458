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

from jaxcos import elementary as el
from jaxcos.methods.base import single_precision
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import Survey

ZOOM_POINTS = 16
# Bounds on terms, summed from U on, come to at most this times |φ(U)| U^(1 − decay).
_TERM_FACTOR = 4 / math.pi


class Truncation(NamedTuple):
    a: Array
    b: Array
    frequency: Array  # Infinite if φ does not decay enough.


def largest_scale() -> float:
    """The largest moment or frequency searched, whose fourth power must not overflow."""
    return 1e6 if single_precision() else 1e10


def zoom(
    cost: Callable[[Array], Array], low: Array, high: Array, passes: int
) -> tuple[Array, Array, Array]:
    """Minimise a function with one valley on each of several intervals, by ever finer grids.

    Returns the place, the least cost, and how far from there the cost has risen by 2.
    """
    offsets = jnp.asarray(np.arange(ZOOM_POINTS) - (ZOOM_POINTS - 1) / 2)[(None,) * low.ndim]

    def refine(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, step, _least, reach = state
        costs = el.stored(cost(centre[..., None] + step[..., None] * offsets))
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        best, least = jnp.argmin(costs, axis=-1) - (ZOOM_POINTS - 1) / 2, costs.min(axis=-1)
        walls = jnp.where(costs > least[..., None] + 2, jnp.abs(offsets - best[..., None]), jnp.inf)
        reach = jnp.minimum(reach, step * walls.min(axis=-1))
        return centre + step * best, step * (2 / (ZOOM_POINTS + 1)), least, reach

    start = (0.5 * (low + high), (high - low) / ZOOM_POINTS, low, high - low)
    centre, _, least, reach = lax.fori_loop(0, passes, refine, start)
    return centre, least, reach


def distance(t: Array, room: Array) -> Array:
    """A distance from [0, 1] that grows like e^t, then closes in on the edge of the strip."""
    return el.fused(room / (1 + room * jnp.exp(-t)))


def search_interval(room: Array, closest: float) -> tuple[Array, Array]:
    """The t over which `distance` runs from near 0 to within `closest` of the edge."""
    log_room = el.log(room)
    return jnp.minimum(log_room, 0) - 4, log_room - math.log(closest)


def rooms(found: Survey) -> Array:
    """How far the strip extends below 0 and above 1."""
    return jnp.clip(jnp.stack([-found.low, found.high - 1]), 1e-12, largest_scale())


def truncate(
    integrand: Integrand, budget: float, longest: int, maturity: Array, found: Survey
) -> Truncation:
    """The range and frequency that leave at most `budget` in each tail and in the series.

    The three searches run side by side, so that the program holds φ once for all of them.
    """
    log_budget, room = math.log(budget), rooms(found)
    ends = [math.log(0.1), math.log(largest_scale())]
    low, high = (
        jnp.append(t, end) for t, end in zip(search_interval(room, 0.01), ends, strict=True)
    )

    def cost(t: Array) -> Array:
        lane = np.arange(3)[:, None]
        x = distance(t, jnp.append(room, 1e3 * largest_scale())[:, None])
        s = jnp.where(lane == 0, -x, jnp.where(lane == 1, 1 + x, 0))
        w = lax.complex(s, jnp.where(lane == 2, x, 0))
        bound = integrand.log_bound(w.ravel(), maturity).reshape(t.shape)
        rate = jnp.abs(s) + integrand.payoff.growth * jnp.clip(-s, 0, 1)
        quantile = (jnp.maximum(bound, 0) - log_budget) / rate
        enough = _log_remainder(integrand, bound, t) <= log_budget
        return jnp.where(lane == 2, jnp.where(enough, x, jnp.inf), quantile)

    _, (left, right, frequency), _ = zoom(cost, low, high, 2)
    # M(1) = 1 bounds the right tail even if no higher moment is finite.
    a, b = -left, jnp.minimum(right, -2 * log_budget)
    if not integrand.has_envelope:
        frequency = _last_ripple(integrand, maturity, math.pi / (b - a), longest, log_budget)
    return Truncation(a, b, frequency)


def _log_remainder(integrand: Integrand, log_bound: Array, log_frequency: Array) -> Array:
    # `log_bound` already holds the factor that turns a probability into a density.
    return log_bound + math.log(_TERM_FACTOR) - integrand.payoff.growth * log_frequency


def _last_ripple(
    integrand: Integrand, maturity: Array, spacing: Array, longest: int, log_budget: float
) -> Array:
    """Jumps can revive |φ| after it has fallen, so without an envelope it is sampled densely."""
    u = spacing * jnp.asarray(np.geomspace(8, 2 * longest, 384))
    bound = integrand.log_bound(el.times_i(u), maturity)
    # Between samples a ripple may stand somewhat higher.
    too_large = ~(_log_remainder(integrand, bound, el.log(u)) <= log_budget - 1)
    too_large &= ~jnp.isnan(bound) | jnp.roll(too_large & ~jnp.isnan(bound), 1).at[0].set(True)
    return jnp.max(jnp.where(too_large, 1.05 * u, u[0]))


def range_error(
    integrand: Integrand, maturity: Array, found: Survey, a: Array, b: Array, z: Array
) -> Array:
    """A bound on the error from the mass outside [a, b], for a row of z with a ≤ z ≤ b."""
    room, growth = rooms(found)[:, None], integrand.payoff.growth
    low, high = search_interval(room, 0.01)
    x = distance(low + (high - low) * jnp.linspace(0, 1, 96)[None], room)
    s = jnp.concatenate([-x[0], 1 + x[1]])
    bound = integrand.log_bound(s.astype(complex), maturity)
    left, right = jnp.split(jnp.where(jnp.isnan(bound), jnp.inf, jnp.maximum(bound, 0))[None], 2, 1)
    a, b, z, gain = a[:, None], b[:, None], z[:, None], growth * jnp.minimum(x[:1], 1)
    below = jnp.min(left + x[:1] * a + gain * (a - z), axis=1)
    above = jnp.min(right - (1 + x[1:]) * (2 * b - z), axis=1)
    return jnp.exp(growth * z[:, 0]) * jnp.minimum(jnp.exp(below) + jnp.exp(above), 1)


def series_error(integrand: Integrand, maturity: Array, spacing: Array, terms: Array) -> Array:
    """A bound, in the payoff's unit, on the terms from `terms` on."""
    ratio = 1.05
    u = terms * spacing * jnp.asarray(ratio ** np.arange(256))
    remainder = _log_remainder(integrand, integrand.log_bound(el.times_i(u), maturity), el.log(u))
    sizes = jnp.exp(remainder)
    return sizes[0] / terms + (ratio - 1) * jnp.nansum(sizes) + jnp.nan_to_num(sizes[-1])
