"""The time from today to maturity, cut into periods that every level divides into equal steps.

The knots are the contract's dates, the cash dividends, the model's events, and the times at which
its parameters change. The value changes fastest just before a date, where it has a kink or a jump,
so the periods between two knots grow shorter towards the later one.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.paths.task import PathTask
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.numerics.arrays import namespace, stop_gradient, take
from jaxcos.numerics.times import just_after
from jaxcos.numerics.types import FloatArray, IntArray
from jaxcos.term_structure.dated import dividends_of, rate_changes

# An interval's number of periods goes as its share of the maturity to this power. A short one thus
# gets more for its length, since it too starts from a kink or a jump.
_SHARE_EXPONENT = 0.75


class Grading(NamedTuple):
    """How the time between two knots is cut."""

    #: The number of periods from today to maturity. A share s of that time has s^¾ times as many.
    periods: int
    #: After a share f of the periods, going back, a share of the time has passed that is the
    #: polynomial with these coefficients of f² and f³.
    square: float
    cube: float

    def counts(self, knots: FloatArray) -> IntArray:
        """The periods between each knot and the next, of which there are none from maturity on."""
        xp, maturity = namespace(knots), knots[-1]
        # The margin keeps rounding from giving equal intervals different counts.
        wanted = xp.ceil(self.periods * (xp.diff(knots) / maturity) ** _SHARE_EXPONENT - 1e-2)
        return xp.where(knots[:-1] < maturity, xp.maximum(wanted, 1), 0).astype("int32")

    def most_periods(self, intervals: int) -> int:
        return intervals + math.ceil(self.periods * intervals ** (1 - _SHARE_EXPONENT)) - 1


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
    #: The knots before and after the period if it ends on the second, and otherwise 0 and 0. What
    #: happens between those two times happens at the period's end.
    completed: tuple[Array, Array]


class _Cuts(NamedTuple):
    """The periods once they are cut wherever a forward rate jumps, from the last to the first."""

    edges: Array  #: The end of each, and then the start of the first.
    is_cut: Array  #: Whether it ends on a cut.
    uncut: Array  #: The number of the whole period that it is a part of.
    total: Array  #: Their number.


class Timeline(NamedTuple):
    """The arrays other than `knots` have an entry for each interval between two knots."""

    knots: Array
    ends_on_date: Array
    piece: Array
    counts: Array  #: Of its periods.
    later: Array  #: The number of periods after it.
    grading: Grading
    cuts: _Cuts | None = None

    @classmethod
    def of(cls, task: PathTask, model: JumpDiffusion, grading: Grading) -> Self:
        dates, elapsed = dates_of(task), task.elapsed_or_zero
        if task.elapsed is not None:
            dates = jnp.where(dates > 0, dates - elapsed, 0)
        # Passing time brings events and dividends nearer. The pieces count from the day itself.
        dated = model.events, dividends_of(task.market)
        others = [just_after(each.times - elapsed) for each in dated if each is not None]
        changes = jnp.asarray(model.start_times, dates.dtype)[1:]
        knots, maturity = dates, dates[-1]
        order: IntArray = np.arange(len(dates))
        if others or len(changes):
            # A date comes before any other knot at the same time, so its period completes them.
            merged = jnp.concatenate([dates, *others, changes])
            merged = jnp.where(merged < maturity, merged, maturity)
            order = jnp.argsort(stop_gradient(merged), stable=True)
            knots = merged[order]
        is_date, is_change = order < len(dates), order >= len(order) - len(changes)
        counts = grading.counts(stop_gradient(knots))
        timeline = cls(
            knots=knots,
            ends_on_date=(is_date & (knots > 0) & (knots < maturity))[1:],
            piece=jnp.cumsum(is_change, dtype="int32")[:-1],
            counts=counts,
            later=jnp.cumsum(counts[::-1])[::-1] - counts,
            grading=grading,
        )
        # Between dates only the mean of a rate matters, since a drift commutes with the diffusion.
        rate_times = None if task.calendar is not None else rate_changes(task.market)
        return timeline if rate_times is None else timeline._cut_at(rate_times - elapsed)

    @property
    def total(self) -> Array:
        """The number of periods."""
        return self.later[0] + self.counts[0] if self.cuts is None else self.cuts.total

    @property
    def most_periods(self) -> int:
        """A static bound on `total`."""
        if self.cuts is None:
            return self.grading.most_periods(len(self.counts))
        return len(self.cuts.uncut)

    def from_last(self, number: IntArray) -> Period:
        """The period that has this many others after it."""
        if self.cuts is None:
            return self._uncut(number)
        edges, is_cut, uncut, _ = self.cuts
        whole = self._uncut(take(uncut, number))
        start, end = (jnp.where(take(is_cut, number), 0, knot) for knot in whole.completed)
        return whole._replace(
            start=take(edges, number + 1), end=take(edges, number), completed=(start, end)
        )

    def _uncut(self, number: IntArray) -> Period:
        interval = (self.later > number).sum(dtype="int32")
        place, count = number - take(self.later, interval), take(self.counts, interval)
        first, last = take(self.knots, interval), take(self.knots, interval + 1)
        shares = jnp.clip((place + np.array([1.0, 0.0])) / jnp.maximum(count, 1), 0, 1)
        passed = shares**2 * (self.grading.square + self.grading.cube * shares)
        start, end = last - (last - first) * passed
        return Period(
            start=jnp.where(shares[0] < 1, start, first),
            end=end,
            piece=take(self.piece, interval),
            ends_on_date=take(self.ends_on_date, interval) & (place == 0),
            completed=(jnp.where(place == 0, first, 0), jnp.where(place == 0, last, 0)),
        )

    def _cut_at(self, times: Array) -> Self:
        """Return the timeline with a period also ending at each time, and no grading towards it."""
        numbers = np.arange(self.most_periods, dtype="int32")
        ends = jnp.where(numbers < self.total, jax.vmap(self._uncut)(numbers).end, 0)
        is_inside = (times > 0) & (times < self.knots[-1])
        merged = jnp.concatenate([ends, jnp.where(is_inside, times, 0)])
        order = jnp.argsort(-stop_gradient(merged), stable=True)
        is_cut = order >= len(numbers)
        uncut = jnp.cumsum(~is_cut, dtype="int32") - 1
        total = self.total + is_inside.sum(dtype="int32")
        return self._replace(cuts=_Cuts(jnp.append(merged[order], 0), is_cut, uncut, total))


def dates_of(task: PathTask) -> FloatArray:
    """Return today, the contract's dates and the maturity."""
    if task.calendar is None:
        return task.maturity * np.array([0.0, 1.0], task.maturity.dtype)
    return task.calendar.listed(task.maturity).until(task.maturity).knots
