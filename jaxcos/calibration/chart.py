"""Coordinates without constraints, in which every optimiser stays inside the bounds.

A parameter is exponential in its coordinate far from a bound, which straightens the valleys of a
fit, and quadratic next to one. So an optimum on a bound is an ordinary minimum, at a finite place.
"""

from typing import NamedTuple

import jax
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
        anchor, direction, reach = self._frame()
        folded = jnp.where(self._two_sided(), reach * jnp.sin(point / reach), point)
        bounded = anchor + direction * self.scale * jnp.sinh(0.5 * folded) ** 2
        values = jnp.where(direction == 0, self.scale * jnp.sinh(point), bounded)
        return clip_value(values, self.low, self.high)

    def point(self, values: Array) -> Array:
        """The coordinates of `values`, moved a little inside if they are on or beyond a bound."""
        anchor, direction, reach = self._frame()
        margin = _MARGIN * jnp.minimum(self.scale, self.high - self.low)
        values = jnp.clip(values, self.low + margin, self.high - margin)
        folded = 2 * jnp.arcsinh(jnp.sqrt(direction * (values - anchor) / self.scale))
        bounded = jnp.where(self._two_sided(), reach * jnp.arcsin(folded / reach), folded)
        return jnp.where(direction == 0, jnp.arcsinh(values / self.scale), bounded)

    def expand(self, point: Array) -> tuple[Array, Array, Array]:
        """The values, their slopes, and the part of their curvature that the bounds cause."""
        ones = jnp.ones_like(point)
        (values, slope), (_, bend) = jax.jvp(
            lambda point: jax.jvp(self.values, (point,), (ones,)), (point,), (ones,)
        )
        anchor, direction, _ = self._frame()
        growth = direction * slope**2 / (jnp.abs(values - anchor) + 0.5 * self.scale)
        return values, slope, jnp.where(direction == 0, 0, bend - growth)

    def _two_sided(self) -> Array:
        return jnp.isfinite(self.low) & jnp.isfinite(self.high)

    def _frame(self) -> tuple[Array, Array, Array]:
        """The bound that values are measured from, in which direction, and the other's place."""
        has_low, has_high, both = jnp.isfinite(self.low), jnp.isfinite(self.high), self._two_sided()
        anchor = jnp.where(has_low, self.low, jnp.where(has_high, self.high, 0))
        direction = jnp.where(has_low, 1, jnp.where(has_high, -1, 0)).astype(anchor.dtype)
        width = jnp.where(both, self.high, anchor + 1) - anchor
        return anchor, direction, 2 * jnp.arcsinh(jnp.sqrt(width / self.scale))
