"""Coordinates without constraints, in which every optimiser stays inside the bounds.

A parameter is exponential in its coordinate far from a bound, which straightens the valleys of a
fit, and quadratic next to one. So an optimum on a bound is an ordinary minimum, at a finite place.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxcos.numerics.arrays import clip_value, namespace

# A positive parameter is exponential down to this share of its start.
_KNEE = 0.1
_LEAST_SIZE = 0.01
# A start on a bound would have no slope by which to leave it.
_MARGIN = 0.02


class Coordinates(NamedTuple):
    low: Array
    high: Array
    scale: Array

    @classmethod
    def around(cls, start: Array, low: Array, high: Array) -> "Coordinates":
        xp = namespace(start, low, high)
        size = xp.maximum(xp.abs(xp.clip(start, low, high)), _LEAST_SIZE)
        return cls(low, high, xp.where(low >= 0, _KNEE * size, xp.maximum(size, 0.1)))

    def values(self, point: Array) -> Array:
        return self.expand(point)[0]

    def point(self, values: Array) -> Array:
        """The coordinates of `values`, moved a little inside if they are on or beyond a bound."""
        xp, (anchor, direction, reach) = namespace(values, *self), self._frame()
        margin = _MARGIN * xp.minimum(self.scale, self.high - self.low)
        values = xp.clip(values, self.low + margin, self.high - margin)
        offset = (values - anchor) / self.scale
        t = _arcsinh(xp.where(direction == 0, offset, xp.sqrt(abs(offset))))
        bounded = xp.where(self._two_sided(), reach * xp.arcsin(xp.clip(t / reach, -1, 1)), t)
        return xp.where(direction == 0, t, 2 * bounded)

    def expand(self, point: Array) -> tuple[Array, Array, Array]:
        """The values, their slopes, and the part of their curvature that the bounds cause.

        A value is scale·sinh(y) if it has no bound, and lies scale·sinh²(t) inside its first one
        otherwise. There t is y/2, or a sine of it that turns back at the second bound.
        """
        xp = namespace(point, *self)
        (anchor, direction, reach), both = self._frame(), self._two_sided()
        free, size, angle = direction == 0, direction * self.scale, 0.5 * point / reach
        t = xp.where(both, reach * xp.sin(angle), xp.where(free, point, 0.5 * point))
        turn = xp.where(both, xp.cos(angle), 1)
        rise = 0.5 * xp.exp(t)
        sinh, cosh = rise - 0.25 / rise, rise + 0.25 / rise

        values = xp.where(free, self.scale * sinh, anchor + size * sinh**2)
        slope = xp.where(free, self.scale, size * sinh * turn) * cosh
        bend = turn**2 / (1 + 2 * sinh**2) - xp.where(both, sinh * cosh * t / reach**2, 0)
        return clip_value(values, self.low, self.high), slope, 0.5 * size * bend

    def _two_sided(self) -> Array:
        return (self.low > -math.inf) & (self.high < math.inf)

    def _frame(self) -> tuple[Array, Array, Array]:
        """The bound that values are measured from, in which direction, and the other's place."""
        xp = namespace(*self)
        has_low, has_high, both = xp.isfinite(self.low), xp.isfinite(self.high), self._two_sided()
        anchor = xp.where(has_low, self.low, xp.where(has_high, self.high, 0))
        direction = xp.where(has_low, 1, xp.where(has_high, -1, 0)).astype(anchor.dtype)
        width = xp.where(both, self.high, anchor + 1) - anchor
        return anchor, direction, _arcsinh(xp.sqrt(width / self.scale))


def _arcsinh(x: Array) -> Array:
    xp = namespace(x)
    return xp.sign(x) * xp.log(xp.abs(x) + xp.sqrt(1 + x * x))
