"""The time from today to maturity, cut into periods that every level divides into equal steps.

The knots are the contract's dates, the model's events, and the times at which its parameters
change. The value changes fastest just before a date, where it has a kink or a jump, so the periods
between two knots grow shorter towards the later one.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.paths.task import PathTask
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.numerics.arrays import namespace, stop_gradient, take
from jaxcos.numerics.types import FloatArray, IntArray

# A short interval gets more periods for its length, since it too starts from a kink or a jump.
_POWER = 0.75


class Grading(NamedTuple):
    """How the time between two knots is cut."""

    periods: int  #: If it is all the time to maturity. A share s of that has s^¾ times as many.
    #: After a share f of the periods, going back, a share of the time has passed that is the
    #: polynomial with these coefficients of f² and f³.
    square: float
    cube: float

    def counts(self, knots: FloatArray) -> IntArray:
        """The periods between each knot and the next, of which there are none from maturity on."""
        xp, maturity = namespace(knots), knots[-1]
        # The margin keeps rounding from giving equal intervals different counts.
        wanted = xp.ceil(self.periods * (xp.diff(knots) / maturity) ** _POWER - 1e-2)
        return xp.where(knots[:-1] < maturity, xp.maximum(wanted, 1), 0).astype("int32")

    def most_periods(self, intervals: int) -> int:
        return intervals + math.ceil(self.periods * intervals ** (1 - _POWER)) - 1


#: The numbers of periods are empirical: they balance the error in time against that in S.
BETWEEN_DATES = Grading(12, square=1, cube=0)
#: The value jumps where a barrier meets the payoff, which takes shorter steps than a kink.
CONTINUOUS_BARRIER = Grading(24, square=0, cube=1)
#: Near an exercise boundary the error of the last steps is not smoothed, so they are short too.
AMERICAN = Grading(20, square=3, cube=-2)


class Period(NamedTuple):
    start: Array
    end: Array
    piece: Array  #: The number of the model's piece of time.
    ends_on_date: Array  #: Whether the contract acts at the end, other than today or at maturity.
    ends_on_knot: Array
    interval: Array  #: The number of the interval between two knots in which the period lies.


class Timeline(NamedTuple):
    """The arrays other than `knots` have an entry for each interval between two knots."""

    knots: Array
    ends_on_date: Array
    piece: Array
    counts: Array  #: Of its periods.
    later: Array  #: The number of periods after it.
    grading: Grading

    @classmethod
    def of(cls, task: PathTask, model: JumpDiffusion, grading: Grading) -> Self:
        dates = dates_of(task)
        events = np.zeros(0, dates.dtype) if model.events is None else model.events.times
        changes = jnp.asarray(model.start_times, dates.dtype)[1:]
        # Passing time brings dates and events nearer. The pieces are measured from the day itself.
        if task.elapsed is not None:
            dates, events = jnp.where(dates > 0, dates - task.elapsed, 0), events - task.elapsed
        knots, maturity = dates, dates[-1]
        order: IntArray = np.arange(len(dates))
        if len(events) + len(changes):
            # A date comes before a change at the same time, as it will once any time has passed.
            merged = jnp.concatenate([dates, events, changes])
            merged = jnp.where(merged < maturity, merged, maturity)
            order = jnp.argsort(stop_gradient(merged), stable=True)
            knots = merged[order]
        is_date, is_change = order < len(dates), order >= len(dates) + len(events)
        counts = grading.counts(stop_gradient(knots))
        return cls(
            knots=knots,
            ends_on_date=(is_date & (knots > 0) & (knots < maturity))[1:],
            piece=jnp.cumsum(is_change, dtype="int32")[:-1],
            counts=counts,
            later=jnp.cumsum(counts[::-1])[::-1] - counts,
            grading=grading,
        )

    def from_last(self, number: IntArray) -> Period:
        """The period that has this many others after it."""
        interval = (self.later > number).sum(dtype="int32")
        place, count = number - take(self.later, interval), take(self.counts, interval)
        start, end = take(self.knots, interval), take(self.knots, interval + 1)
        shares = jnp.clip((place + np.array([1.0, 0.0])) / jnp.maximum(count, 1), 0, 1)
        passed = shares**2 * (self.grading.square + self.grading.cube * shares)
        start, end = end - (end - start) * passed
        return Period(
            start=start,
            end=end,
            piece=take(self.piece, interval),
            ends_on_date=take(self.ends_on_date, interval) & (place == 0),
            ends_on_knot=place == 0,
            interval=interval,
        )


def dates_of(task: PathTask) -> FloatArray:
    """Return today, the contract's dates and the maturity."""
    if task.calendar is None:
        return task.maturity * np.array([0.0, 1.0], task.maturity.dtype)
    return task.calendar.listed(task.maturity).until(task.maturity).knots
