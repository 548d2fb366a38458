"""The path of the contour integral.

It crosses the real axis at Lord and Kahl's (2007) optimal damping and leaves at an angle, as in
Andersen and Lake (2018), which turns oscillation into decay. The hyperbola and its sinh
parameter are Boyarchenko and Levendorskii's (2019).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.methods import tails
from jaxcos.methods.base import epsilon, single_precision
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import Survey

# Shares of the model's safe angle: the trapezoid rule needs room on both sides of its path.
_TILTS = (0.0, 0.5, -0.5)


class Hyperbola(NamedTuple):
    vertex: Array
    size: Array
    tilt: Array  # exp(iω), where ω is the angle from the vertical.
    end: Array  # The parameter beyond which the integrand is negligible.
    cut: Array  # A bound on the integral from there on.
    mass: Array  # Roughly, the integral of the modulus.
    log_scale: Array
    middle: Array  # Whether the vertex is 1/2, between the payoff's poles.

    def at(self, y: Array) -> tuple[Array, Array]:
        """w(y) and w'(y)."""
        up, down = (0.5 * self.size * jnp.exp(power) for power in (y, -y))
        cos, sin = self.tilt.real, self.tilt.imag
        w = lax.complex(self.vertex + sin * (up + down - self.size), cos * (up - down))
        return w, lax.complex(sin * (up - down), cos * (up + down))


def choose_hyperbola(
    integrand: Integrand, maturity: Array, found: Survey, z: Array, negligible: float
) -> Hyperbola:
    """The path on which the integrand is smallest and dies soonest."""
    payoff = integrand.payoff

    def log_size(w: Array) -> Array:
        bound = integrand.log_bound(w.ravel(), maturity).reshape(w.shape)
        poles = el.log(el.norm(w)) + payoff.growth * el.log(el.norm(w - 1))
        return bound + (payoff.growth - w.real) * z - 0.5 * poles

    room = jnp.where(z < 0, *tails.rooms(found))

    def damping(t: Array) -> Array:
        return jnp.where(z < 0, 0, 1) + jnp.where(z < 0, -1, 1) * tails.distance(t, room)

    best, height, reach = tails.zoom(
        lambda t: log_size(damping(t).astype(complex)), *tails.search_interval(room, 1e-3), 4
    )
    # A narrow strip or a large variance leaves nothing better than 1/2, where M ≤ 1.
    middle_height = (payoff.growth - 0.5) * z + (1 + payoff.growth) * math.log(2)
    middle = ~(height < middle_height) | (room < 1e-2)
    vertex, height = jnp.where(middle, 0.5, damping(best)), jnp.where(middle, middle_height, height)

    # The size must resolve both the nearest singularity and the saddle.
    gap = tails.distance(best, room)
    size = jnp.minimum(1.5 * jnp.minimum(gap, room - gap), 2 * reach * gap * (1 - gap / room))
    size = jnp.where(middle, 0.5, size)
    peak, log_scale = height + el.log(size), jnp.where(middle, 0, height)

    angle = integrand.model.contour_angle()
    shares = _TILTS[:1] if isinstance(angle, float) and angle == 0 else _TILTS
    tilts = el.cis(jnp.asarray(shares) * jnp.minimum(angle, math.pi / 4))
    y = jnp.asarray(_probes(32 if integrand.has_envelope else 192))
    path = Hyperbola(vertex, size, tilts[:, None], z, z, z, log_scale, middle)
    levels = el.stored(log_size(path.at(y[None])[0]) + (el.log(size) + y)[None])
    levels = jnp.where(jnp.isnan(levels), -jnp.inf, levels)

    floor = peak + math.log(epsilon() / 8)
    if negligible:
        floor = jnp.maximum(floor, math.log(negligible) + payoff.growth * jnp.maximum(z, 0))
    index = np.arange(len(y), dtype=np.int32)[None]
    last = jnp.minimum(jnp.max(jnp.where(levels > floor, index + 1, 0), axis=1), len(y) - 1)
    growth = jnp.maximum(levels.max(axis=1) - peak, 0)
    choice = jnp.argmin(y[last] + 2 * growth + 1e-3 * jnp.maximum(levels, floor).mean(axis=1))
    cut = jnp.exp(levels[choice, last[choice]] - log_scale)
    mass = jnp.exp(peak + growth[choice] - log_scale)
    return path._replace(tilt=tilts[choice], end=y[last[choice]], cut=cut, mass=mass)


def _probes(count: int) -> np.ndarray:
    """Parameters out to where even an integrand that falls like 1/w² is below rounding."""
    return 1 + (19 if single_precision() else 39) * np.linspace(0, 1, count) ** 1.6
