"""The paths of the contour integral, for a vector of options.

A path crosses the real axis at Lord and Kahl's (2007) optimal damping and leaves at an angle, as in
Andersen and Lake (2018), which turns oscillation into decay. The hyperbola and its sinh
parameter are Boyarchenko and Levendorskii's (2019).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.methods.base import Accuracy, epsilon, single_precision
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import Survey
from jaxcos.methods.zoom import rooms, zoom


class Crossing(NamedTuple):
    """Where a path crosses the real axis. Each field is a column, or a scalar that all share."""

    vertex: Any
    size: Any
    log_peak: Any  # Of the integrand there, per unit of the path's parameter.
    log_scale: Any


class Hyperbola(NamedTuple):
    crossing: Crossing
    tilt: Array  # The tangent of the angle from the vertical.
    end: Array  # The parameter beyond which the integrand is negligible.
    cut: Array  # A bound on the integral from there on.
    mass: Array  # Roughly, the integral of the modulus.


def trace(crossing: Crossing, tilt: Array, y: Array) -> tuple[Array, Array]:
    """w(y) and w'(y)."""
    up, down = (0.5 * crossing.size * el.fused(jnp.exp(power)) for power in (y, -y))
    w = lax.complex(crossing.vertex + tilt * (up + down - crossing.size), up - down)
    return w, lax.complex(tilt * (up - down), up + down)


def choose_hyperbola(
    integrand: Integrand, aim: Accuracy, maturity: Array, found: Survey, z: Array, trip: Array
) -> Hyperbola:
    """The paths on which the integrand dies soonest, for a column of z."""
    growth = integrand.payoff.growth
    # At 1/2 the moment is at most 1, which serves an absolute tolerance with no search.
    crossing = Crossing(0.5, 0.5, (growth - 0.5) * z + growth * math.log(2), 0.0)
    if aim.relative:
        crossing = _optimal_damping(integrand, maturity, found, z, crossing)
    floor = crossing.log_peak + math.log(epsilon() / 8)
    if not aim.relative:
        floor = jnp.maximum(floor, math.log(1e-3 * aim.absolute) + growth * jnp.maximum(z, 0))

    # The candidates are the vertical and, if the model allows, half its safe angle to each side:
    # the trapezoid rule needs room on both sides of its path.
    safe, probes = integrand.model.contour_angle(), 32 if integrand.has_envelope else 192
    shape = (len(z), 1 if isinstance(safe, float) and safe == 0 else 3, probes)
    side, probe = (el.in_loop(lax.broadcasted_iota(z.dtype, shape, axis), trip) for axis in (1, 2))
    tilts = jnp.where(side == 2, -0.5, 0.5 * side) * jnp.minimum(safe, math.pi / 4)
    y = _parameter(probe / (probes - 1)).reshape(len(z), -1)
    w = trace(crossing, tilts.reshape(y.shape), y)[0]
    levels = el.stored(_log_size(integrand, w, maturity, z, trip) + jnp.log(crossing.size) + y)
    levels = jnp.where(jnp.isnan(levels), -jnp.inf, levels).reshape(shape)

    following = jnp.where(levels > floor[..., None], probe + 1, 0).max(axis=2)
    end = _parameter(jnp.minimum(following / (probes - 1), 1))
    top = jnp.maximum(levels.max(axis=2), crossing.log_peak)
    # Growth along a path costs digits. Of equal paths the first wins.
    cost = jnp.minimum(end + 2 * (top - crossing.log_peak), 1e3) + 1e-2 * side[..., 0]
    cost = el.stored(cost)
    chosen = cost == cost.min(axis=1, keepdims=True)
    facts = jnp.stack([tilts[..., 0], end, jnp.maximum(levels[..., -1], floor), top])
    tilt, end, cut, top = jnp.where(chosen[None], facts, -jnp.inf).max(axis=2, keepdims=True)
    cut, mass = (jnp.exp(level - crossing.log_scale) for level in (cut, top))
    return Hyperbola(crossing, tilt, end, cut, mass)


def _optimal_damping(
    integrand: Integrand, maturity: Array, found: Survey, z: Array, middle: Crossing
) -> Crossing:
    """The saddle on the out-of-the-money side, where the integrand is no larger than the value."""
    room = jnp.where(z[:, 0] < 0, *rooms(found))

    def damping(gap: Array) -> Array:
        return jnp.where(z < 0, -gap, 1 + gap)

    def cost(gap: Array, trip: Array) -> Array:
        return _log_size(integrand, damping(gap).astype(complex), maturity, z, trip)

    gap, height, reach = (x[:, None] for x in zoom(cost, room, 1e-3, points=16, passes=4))
    # The size must resolve both the nearest singularity and the saddle.
    size = jnp.minimum(1.5 * jnp.minimum(gap, room[:, None] - gap), 2 * reach)
    # A narrow strip or a large variance leaves nothing better than the middle.
    better = (height < middle.log_peak + math.log(2)) & (room[:, None] >= 1e-2)
    saddle = (damping(gap), size, height + jnp.log(size), height)
    return Crossing(*(jnp.where(better, *pair) for pair in zip(saddle, middle, strict=True)))


def _log_size(integrand: Integrand, w: Array, maturity: Array, z: Array, trip: Array) -> Array:
    growth = integrand.payoff.growth
    poles = el.log(el.norm(w)) + growth * el.log(el.norm(w - 1))
    return integrand.log_bound(w, maturity, trip) + (growth - w.real) * z - 0.5 * poles


def _parameter(share: Array) -> Array:
    """From 1 out to where even an integrand that falls like 1/w² is below rounding."""
    return 1 + (19 if single_precision() else 39) * share * (0.25 + 0.75 * share)
