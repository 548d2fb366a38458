"""The paths of the contour integral, for a vector of options.

A path crosses the real axis at Lord and Kahl's (2007) optimal damping and leaves at an angle, as in
Andersen and Lake (2018), which turns oscillation into decay. The hyperbola and its sinh
parameter are Boyarchenko and Levendorskii's (2019).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.strip import Strip
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, single_precision
from jaxcos.numerics.minimum import at_least_cost, minimise
from jaxcos.numerics.rows import sampled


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


def point_and_slope(crossing: Crossing, tilt: Array, y: Array) -> tuple[Array, Array]:
    """w(y) and w'(y)."""
    sinh, cosh = (crossing.size * part for part in el.sinh_and_cosh(y))
    w = lax.complex(crossing.vertex + tilt * (cosh - crossing.size), sinh)
    return w, lax.complex(tilt * sinh, cosh)


def choose_hyperbola(
    phi: Phi, payoff: Payoff, strip: Strip, z: Array, absolute: Array | None
) -> Hyperbola:
    """The paths on which the integrand dies soonest, for a column of z.

    They serve the `absolute` tolerance, or without one keep the value's relative accuracy.
    """
    growth = payoff.growth
    # At 1/2 the moment is at most 1, which serves an absolute tolerance with no search.
    crossing = Crossing(0.5, 0.5, (growth - 0.5) * z + growth * math.log(2), 0.0)
    if absolute is None:
        crossing = _optimal_damping(phi, payoff, strip, z, crossing)
    floor = crossing.log_peak + math.log(epsilon() / 8)
    if absolute is not None:
        floor = jnp.maximum(floor, jnp.log(1e-3 * absolute) + growth * jnp.maximum(z, 0))

    # The candidates are the vertical and, if the model allows, half its safe angle to each side:
    # the trapezoid rule needs room on both sides of its path.
    safe, probes = phi.model.contour_angle(), 32 if phi.has_envelope else 192
    shape = (len(z), 1 if isinstance(safe, float) and safe == 0 else 3, probes)
    side, probe = (jnp.broadcast_to(x, shape) for x in np.indices(shape[1:], z.dtype))
    tilts = jnp.where(side == 2, -0.5, 0.5 * side) * jnp.minimum(safe, math.pi / 4)

    def level(y: Array) -> Array:
        w = point_and_slope(crossing, tilts.reshape(y.shape), y)[0]
        return _log_size(phi, payoff, w, z) + jnp.log(crossing.size) + y

    levels = sampled(level, _parameter(probe / (probes - 1)).reshape(len(z), -1))
    levels = jnp.where(jnp.isnan(levels), -jnp.inf, levels).reshape(shape)
    following = jnp.where(levels > floor[..., None], probe + 1, 0).max(axis=2)
    end = _parameter(jnp.minimum(following / (probes - 1), 1))
    top = jnp.maximum(levels.max(axis=2), crossing.log_peak)
    # Growth along a path costs digits. Of equal paths the first wins.
    cost = jnp.minimum(end + 2 * (top - crossing.log_peak), 1e3) + 1e-2 * side[..., 0]
    last = jnp.maximum(levels[..., -1], floor)
    tilt, end, last, top = at_least_cost(cost, tilts[..., 0], end, last, top)
    cut, mass = (jnp.exp(level - crossing.log_scale) for level in (last, top))
    return Hyperbola(crossing, tilt, end, cut, mass)


def _optimal_damping(
    phi: Phi, payoff: Payoff, strip: Strip, z: Array, middle: Crossing
) -> Crossing:
    """The saddle on the out-of-the-money side, where the integrand is no larger than the value."""
    room = jnp.where(z < 0, *strip.margins())

    def damping(gap: Array) -> Array:
        return jnp.where(z < 0, -gap, 1 + gap)

    def cost(gap: Array) -> Array:
        return _log_size(phi, payoff, damping(gap).astype(complex), z)

    gap, height, reach = (x[:, None] for x in minimise(cost, room[:, 0], 1e-3, points=16, passes=4))
    # The size must resolve both the nearest singularity and the saddle.
    size = jnp.minimum(1.5 * jnp.minimum(gap, room - gap), 2 * reach)
    # A narrow strip or a large variance leaves nothing better than the middle.
    better = (height < middle.log_peak + math.log(2)) & (room >= 1e-2)
    saddle = (damping(gap), size, height + jnp.log(size), height)
    return Crossing(*(jnp.where(better, *pair) for pair in zip(saddle, middle, strict=True)))


def _log_size(phi: Phi, payoff: Payoff, w: Array, z: Array) -> Array:
    poles = el.log(el.norm(w)) + payoff.growth * el.log(el.norm(w - 1))
    return phi.log_bound(w) + payoff.log_excess(w) + (payoff.growth - w.real) * z - 0.5 * poles


def _parameter(share: Array) -> Array:
    """From 1 out to where even an integrand that falls like 1/w² is below rounding."""
    return 1 + (19 if single_precision() else 39) * share * (0.25 + 0.75 * share)
