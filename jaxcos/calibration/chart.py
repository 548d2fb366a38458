"""Coordinates without constraints, in which every optimiser stays inside the bounds.

A parameter is exponential in its coordinate far from a bound, which straightens the valleys of a
fit, and quadratic next to one. So an optimum on a bound is an ordinary minimum, at a finite place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.pricing import clip_value

# A positive parameter is exponential down to this share of its start.
_KNEE = 0.1
_LEAST_SIZE = 0.01
# A start on a bound would have no slope by which to leave it.
_MARGIN = 0.02


class Chart(NamedTuple):
    low: Array
    high: Array
    scale: Array

    @classmethod
    def around(cls, start: Array, low: Array, high: Array) -> "Chart":
        size = jnp.maximum(jnp.abs(jnp.clip(start, low, high)), _LEAST_SIZE)
        return cls(low, high, jnp.where(low >= 0, _KNEE * size, jnp.maximum(size, 0.1)))

    def values(self, point: Array) -> Array:
        return self.expand(point)[0]

    def point(self, values: Array) -> Array:
        """The coordinates of `values`, moved a little inside if they are on or beyond a bound."""
        anchor, direction, reach = self._frame()
        margin = _MARGIN * jnp.minimum(self.scale, self.high - self.low)
        values = jnp.clip(values, self.low + margin, self.high - margin)
        offset = (values - anchor) / self.scale
        t = _arcsinh(jnp.where(direction == 0, offset, jnp.sqrt(direction * offset)))
        bounded = jnp.where(self._two_sided(), reach * jnp.arcsin(t / reach), t)
        return jnp.where(direction == 0, t, 2 * bounded)

    def expand(self, point: Array) -> tuple[Array, Array, Array]:
        """The values, their slopes, and the part of their curvature that the bounds cause.

        A value is scale·sinh(y) if it has no bound, and lies scale·sinh²(t) inside its first one
        otherwise. There t is y/2, or a sine of it that turns back at the second bound.
        """
        (anchor, direction, reach), both = self._frame(), self._two_sided()
        free, size, angle = direction == 0, direction * self.scale, 0.5 * point / reach
        t = jnp.where(both, reach * jnp.sin(angle), jnp.where(free, point, 0.5 * point))
        turn = jnp.where(both, jnp.cos(angle), 1)
        # From one exponential, since JAX's hyperbolic functions each compile to several kernels.
        rise = 0.5 * jnp.exp(t)
        sinh, cosh = rise - 0.25 / rise, rise + 0.25 / rise

        values = jnp.where(free, self.scale * sinh, anchor + size * sinh**2)
        slope = jnp.where(free, self.scale, size * sinh * turn) * cosh
        bend = turn**2 / (1 + 2 * sinh**2) - jnp.where(both, sinh * cosh * t / reach**2, 0)
        return clip_value(values, self.low, self.high), slope, 0.5 * size * bend

    def _two_sided(self) -> Array:
        return jnp.isfinite(self.low) & jnp.isfinite(self.high)

    def _frame(self) -> tuple[Array, Array, Array]:
        """The bound that values are measured from, in which direction, and the other's place."""
        has_low, has_high, both = jnp.isfinite(self.low), jnp.isfinite(self.high), self._two_sided()
        anchor = jnp.where(has_low, self.low, jnp.where(has_high, self.high, 0))
        direction = jnp.where(has_low, 1, jnp.where(has_high, -1, 0)).astype(anchor.dtype)
        width = jnp.where(both, self.high, anchor + 1) - anchor
        return anchor, direction, _arcsinh(jnp.sqrt(width / self.scale))


def _arcsinh(x: Array) -> Array:
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x))
