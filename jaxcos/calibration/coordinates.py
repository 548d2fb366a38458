"""Unconstrained coordinates, in which every optimiser stays inside the parameters' bounds.

For a coordinate y, the parameter is

    scale·sinh(y)                 with no bound,
    bound ± scale·sinh²(y/2)      with one bound,
    low + scale·sinh²(t)          with two, where t = t_max·sin(y / (2 t_max)) turns back at `high`.

So a parameter is exponential in y far from a bound, which straightens the curved valleys of the
cost, and quadratic next to a bound. An optimum on a bound is then an ordinary minimum at a finite
y. A held parameter does not depend on its coordinate, so no optimiser can move it. `xp` is
`numpy` for concrete values and `jax.numpy` for traced ones.
"""

import math
from typing import NamedTuple

from jaxcos.numerics.arrays import clip_value, namespace
from jaxcos.numerics.types import BoolArray, FloatArray

# A positive parameter is exponential in its coordinate down to this share of its start, and
# quadratic below. A smaller share would take more steps to reach an optimum at 0.
_EXPONENTIAL_DOWN_TO = 0.1
# A start at or near 0 says nothing of a parameter's size, so the size is at least this: the first
# for a positive parameter, such as a variance, and the second for one that may be negative.
_MIN_SIZE = 0.01
_MIN_SIGNED_SIZE = 0.1
# A start is moved this share of the scale inside a bound. On the bound the parameter's derivative
# by its coordinate is 0, and no optimiser could leave.
_START_MARGIN = 0.02


class ValuesAndSlopes(NamedTuple):
    """The parameters at a point, and their derivatives, each by its own coordinate."""

    values: FloatArray
    slope: FloatArray
    # The second derivative at a bound. Away from the bound it fades, where the true one grows.
    bound_curvature: FloatArray


class _Frame(NamedTuple):
    anchor: FloatArray  # The bound that a parameter is measured from, or 0 if it has none.
    direction: FloatArray  # 1 above a lower bound, −1 below an upper one, and 0 with no bound.
    t_max: FloatArray  # The t at which a parameter with two bounds reaches the upper one.


class Coordinates(NamedTuple):
    """The map from a point in coordinates to a vector of parameters, entry by entry."""

    low: FloatArray
    high: FloatArray
    scale: FloatArray
    start: FloatArray  # Where the held parameters stay.
    is_held: BoolArray

    @classmethod
    def around(cls, start: FloatArray, low: FloatArray, high: FloatArray) -> "Coordinates":
        """Coordinates whose scales suit the parameters `start`, with none of them held."""
        xp = namespace(start, low, high)
        size = xp.maximum(xp.abs(xp.clip(start, low, high)), _MIN_SIZE)
        scale = xp.where(low >= 0, _EXPONENTIAL_DOWN_TO * size, xp.maximum(size, _MIN_SIGNED_SIZE))
        return cls(low, high, scale, start, xp.zeros(start.shape, bool))

    def values(self, point: FloatArray) -> FloatArray:
        """The parameters at `point`."""
        return self.expand(point).values

    def point(self, values: FloatArray) -> FloatArray:
        """The coordinates of `values`, moved a little inside if they are on or beyond a bound."""
        xp = namespace(values, *self)
        anchor, direction, t_max = self._frame()
        margin = _START_MARGIN * xp.minimum(self.scale, self.high - self.low)
        values = xp.clip(values, self.low + margin, self.high - margin)
        offset = (values - anchor) / self.scale
        t = _arcsinh(xp.where(direction == 0, offset, xp.sqrt(abs(offset))))
        half_y = xp.where(self._has_two_bounds(), t_max * xp.arcsin(xp.clip(t / t_max, -1, 1)), t)
        return xp.where(direction == 0, t, 2 * half_y)

    def expand(self, point: FloatArray) -> ValuesAndSlopes:
        """The parameters at `point`, with their derivatives."""
        xp = namespace(point, *self)
        anchor, direction, t_max = self._frame()
        two_bounds = self._has_two_bounds()
        unbounded = direction == 0
        signed_scale = direction * self.scale

        angle = 0.5 * point / t_max
        t = xp.where(two_bounds, t_max * xp.sin(angle), xp.where(unbounded, point, 0.5 * point))
        cosine = xp.where(two_bounds, xp.cos(angle), 1)  # 2 dt/dy, for a bounded parameter.
        half_exp = 0.5 * xp.exp(t)
        sinh = half_exp - 0.25 / half_exp
        cosh = half_exp + 0.25 / half_exp

        values = xp.where(unbounded, self.scale * sinh, anchor + signed_scale * sinh**2)
        slope = xp.where(unbounded, self.scale, signed_scale * sinh * cosine) * cosh
        # The true second derivative multiplies by 1 + 2 sinh² t where this term divides by it.
        near_anchor = cosine**2 / (1 + 2 * sinh**2)
        near_high = xp.where(two_bounds, sinh * cosh * t / t_max**2, 0)
        curvature = 0.5 * signed_scale * (near_anchor - near_high)
        # Rounding can take a value just past its bound.
        values = clip_value(values, self.low, self.high)
        return ValuesAndSlopes(
            values=xp.where(self.is_held, self.start, values),
            slope=xp.where(self.is_held, 0, slope),
            bound_curvature=xp.where(self.is_held, 0, curvature),
        )

    def _has_two_bounds(self) -> BoolArray:
        return (self.low > -math.inf) & (self.high < math.inf)

    def _frame(self) -> _Frame:
        xp = namespace(*self)
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        anchor = xp.where(has_low, self.low, xp.where(has_high, self.high, 0))
        direction = xp.where(has_low, 1, xp.where(has_high, -1, 0)).astype(anchor.dtype)
        # Without two bounds t_max is unused, and a width of 1 only keeps it finite.
        width = xp.where(self._has_two_bounds(), self.high, anchor + 1) - anchor
        return _Frame(anchor, direction, _arcsinh(xp.sqrt(width / self.scale)))


def _arcsinh(x: FloatArray) -> FloatArray:
    """The inverse of sinh, from the logarithm of |x|, so that negative x causes no cancellation."""
    xp = namespace(x)
    return xp.sign(x) * xp.log(xp.abs(x) + xp.sqrt(1 + x * x))
