"""What a contract supplies: its payoff, and what happens to the value on a date."""

from typing import Any

import numpy as np

from jaxcos.methods.paths.circle import Circle
from jaxcos.methods.paths.task import BarrierLevels, BarrierPayments, Put
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace, stop_gradient


class Barrier:
    """The value is kept between the levels, and is `hit` beyond them."""

    def __init__(
        self, circle: Circle, levels: BarrierLevels, knock: BarrierPayments, call: Any
    ) -> None:
        xp = namespace(circle.start)
        given = xp.stack([levels.lower, levels.upper], -1)[:, None]
        logs = xp.where(given > 0, xp.log(xp.where(given > 0, given, 1)), np.array([-1e4, 1e4]))
        alive = xp.clip(circle.turn(xp.where(call, -logs[..., ::-1], logs)), 0, 1)
        at_end = xp.where(knock.ends_on_date > 0, alive, np.array([0.0, 1.0]))
        in_money = xp.minimum(at_end, xp.clip(circle.turn(0), 0, 1))
        ones, puts = circle.arc(xp.stack([alive, at_end, in_money]))
        dead = (np.arange(circle.modes) == 0) - ones[:2, ..., : circle.modes]
        self._circle, self._alive, self._rebate = (
            circle,
            circle.samples(ones[0]),
            knock.hit * dead[0],
        )
        survival = knock.survival * ones[1, ..., : circle.modes]
        self.payoff = knock.option * puts[2] + survival + knock.hit * dead[1]

    def __call__(self, c: Any, _start: Any, _end: Any) -> Any:
        return self._circle.coefficients(self._circle.samples(c) * self._alive) + self._rebate


class Exercise:
    """The value becomes 1 − e^x where that is more, which is on one interval."""

    def __init__(self, circle: Circle, put: Put) -> None:
        xp = namespace(circle.start)
        self._circle, self._put = circle, put
        self._share = xp.exp(xp.minimum(circle.x(np.arange(circle.points) / circle.points), 1))
        self.payoff = circle.arc(xp.clip(circle.turn(0), 0, 1) * np.array([0.0, 1.0])).put

    def __call__(self, c: Any, start: Any, end: Any) -> Any:
        circle = self._circle
        held = circle.samples(c)
        arc = circle.arc(self.interval(c, held, start, end))
        return c + arc.put - circle.coefficients(held * circle.samples(arc.one))

    def interval(self, c: Any, held: Any, start: Any, end: Any) -> Any:
        """Its ends in t, from the value of holding on from `start` to `end`, as coefficients and samples."""
        xp, put, index = namespace(c), self._put, np.arange(self._circle.points, dtype="int32")
        gain = stop_gradient(1 - self._share - held)
        # Exercise can pay only where the strike earns more than the share, whatever the ripples.
        log_discount = put.log_discount(start, end)
        of_share = xp.expm1(log_discount + put.log_growth(start, end))
        earns = xp.expm1(log_discount) < of_share * self._share
        has_negative_rate = log_discount > 0
        pays = (gain > 0) & earns & (self._share < 1)
        last = xp.where(pays, index, -1).max(axis=-1, keepdims=True)
        # Only a negative rate gives a lower boundary, and only NumPy can skip looking for one.
        if xp is np and not has_negative_rate.any():
            return self._crossings(c, gain, last) * np.array([0, 1])
        before = xp.where(~pays & (index < last), index, -1).max(axis=-1, keepdims=True)
        ends = self._crossings(c, gain, xp.concatenate([before, last], axis=-1))
        return xp.where(has_negative_rate | np.array([False, True]), ends, 0)

    def _crossings(self, c: Any, gain: Any, cells: Any) -> Any:
        """Where the gain is 0 after the samples `cells`: a secant, then one step of Newton's.

        The value is stationary in the boundary, so this is plenty, for second derivatives too.
        """
        xp, circle = namespace(c), self._circle
        left, right = (
            xp.take_along_axis(gain, xp.clip(cells + i, 0, circle.points - 1), -1) for i in (0, 1)
        )
        crosses = (left > 0) != (right > 0)
        t = (
            cells + xp.where(crosses, left / xp.where(crosses, left - right, 1), 1)
        ) / circle.points
        share = xp.exp(xp.minimum(circle.x(t), 1))
        held, slope = periodic.value_and_slope(c, t)
        slope = stop_gradient(slope) + circle.period * share
        sound = crosses & (xp.abs(1 - share - held) * circle.points < xp.abs(slope))
        return xp.where(sound, t + (1 - share - held) / xp.where(sound, slope, 1), t)
