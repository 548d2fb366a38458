"""Methods whose resolution is found by refining it until the values agree."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxcos.models.base import Model
from jaxcos.numerics.arrays import namespace, select
from jaxcos.numerics.loops import repeat, varying_like

#: `log_cf(model, u, time)`, in the library that `u` is in.
Exponent = Callable[[Model, Any, Any], Any]


class Course(NamedTuple):
    """The levels to try, and the errors that are known beforehand, for each option."""

    first: Any
    last: Any
    bound: Any  # On the error at `first`, which is then enough. It is infinite if there is none.
    range_error: Any  # No level reduces these two.
    rounding: Any
    floor: Any = -np.inf  # The caller raises values to this, so an error under it does not count.


class Ladder(Protocol):
    """A hashable method for tasks, which are named tuples of arrays.

    Among a task's fields are `spot` and the error `allowed`, both by row and place in the row, a
    `rate`, and the time `elapsed`, which is None unless theta is wanted. All but `plan` run on
    NumPy's arrays and on JAX's.
    """

    def __hash__(self) -> int: ...

    @property
    def sizes(self) -> Sequence[Hashable]:
        """The few static shapes, smallest first, that hold all levels when they are compiled."""

    @property
    def usual_size(self) -> int:
        """The place in `sizes` of one that holds most tasks."""

    @property
    def passing_sizes(self) -> int:
        """How many of the first `sizes` no climb ends at, which derivatives can leave out."""

    def survey(self, task: Any) -> Any:
        """The few numbers that a plan is made from."""

    def plan(self, model: Model, survey: Any) -> Any:
        """What is known from φ beforehand. It has no derivative."""

    def course(self, task: Any, plan: Any) -> Course: ...

    def size_of(self, task: Any, plan: Any, level: Any) -> Any:
        """The place in `sizes` of the first that holds a level."""

    def terms(self, task: Any, plan: Any, level: Any) -> Any:
        """The length of the series."""

    def value(
        self,
        model: Model,
        log_cf: Exponent,
        task: Any,
        plan: Any,
        level: Any,
        size: Any = None,
        reversible: bool = False,
    ) -> Any:
        """In the shape of `spot`. NumPy needs no `size`. Reverse mode asks for `reversible`."""

    def padded(self, task: Any) -> Any:
        """The same concrete task, in a form that other dates share."""


class Reached(NamedTuple):
    value: Any
    range_error: Any
    series_error: Any
    terms: Any
    level: Any
    plan: Any


class _Climb(NamedTuple):
    level: Any
    value: Any
    change: Any
    error: Any
    ended: Any = np.False_


def refine(ladder: Ladder, value_at: Callable[[Any], Any], task: Any, plan: Any) -> Reached:
    """Climb until every option of the task is within its allowed error, or no level is left."""
    xp, course = namespace(task.spot), ladder.course(task, plan)
    # Where no level can reach the tolerance, stop once the level is no longer what limits it.
    fixed = course.range_error + course.rounding
    goal = xp.maximum(task.allowed - fixed, 0.5 * fixed)

    def unfinished(state: _Climb) -> Any:
        return (state.level < course.last) & (state.error > goal).any() & ~state.ended

    def climb(state: _Climb) -> _Climb:
        value = value_at(state.level + 1).astype(state.value.dtype)
        change = xp.abs(value - state.value)
        error = _estimate(change, state.change) - xp.maximum(course.floor - value, 0)
        # Levels may agree by chance to well within the goal.
        error = xp.minimum(course.bound, xp.maximum(error, goal / 8))
        climbed = _Climb(state.level + 1, value, change, error.astype(value.dtype))
        # A user's φ may overflow at the frequencies of a higher level.
        failed = xp.isnan(value).any() & (state.level >= course.first)
        return select(failed, state._replace(ended=failed), climbed._replace(ended=failed))

    unknown = xp.full_like(task.spot, np.inf)
    start = varying_like(_Climb(course.first - 1, unknown, unknown, unknown), (task, plan))
    top = repeat(unfinished, climb, start)
    terms = ladder.terms(task, plan, top.level)
    return Reached(
        top.value, course.range_error, top.error + course.rounding, terms, top.level, plan
    )


def _estimate(change: Any, earlier: Any) -> Any:
    """The error that the last two changes suggest.

    The earlier one guards against a chance agreement. Where changes shrink by less than a third,
    their geometric tail is more than twice the last. Where they grow, the next may grow as much.
    """
    xp, shrinks = namespace(change), (change < earlier) | (change == np.inf)
    tail = change / xp.where(change < earlier, earlier - change, 1)
    growth = change / xp.maximum(earlier, change / 16 + (change == 0))
    return xp.maximum(xp.where(shrinks, xp.clip(tail, 2, 4), 4 * growth) * change, earlier / 4)
