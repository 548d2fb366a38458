"""Error control by comparing the values of successive levels, for solvers with no bound on them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Grid, GridSolver, Task, Trial, Verdict
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

#: An error is estimated from this many successive levels.
COMPARED_LEVELS = 3
# Levels can agree by chance, so no estimate is taken to be under this share of the goal.
_MIN_ERROR = 1 / 8
# A derivative has fewer correct digits than its value. First derivatives agree if they differ by
# this multiple of the tolerance, relative to their size, or by its square root if that is less.
_RELATIVE_PER_TOL = 1000
# Derivatives of each further order may differ by this many times as much.
_LOOSER_PER_ORDER = 10
# A relative test fails where a derivative passes through 0, so this share of the largest derivative
# of the same order is added to its size.
_SHARE_OF_LARGEST = 0.05
# A first derivative need not agree more closely than this many times its value's allowed error.
_MIN_DERIVATIVE_GOAL = 10
# Derivatives that disagree add this many times the allowed error to their value's error, so that a
# contract that sums several such values misses its tolerance too.
_DISAGREEMENT = 100


class LevelRange(NamedTuple):
    """The levels to try, and each option's errors that are known beforehand."""

    first: IntArray
    last: IntArray
    #: A bound on the error at `first`, which then needs no comparison. Infinite if there is none.
    bound: FloatArray
    range_error: FloatArray  #: No level reduces this or the rounding.
    rounding: FloatArray
    #: The contract raises values to this floor, so the part of an error under it does not count.
    floor: FloatArray = -np.inf


class DerivativeLevels(NamedTuple):
    """The levels at which derivatives are compared."""

    first: IntArray
    least: IntArray  #: Those of a coarser level are not accepted, even if they agree.
    last: IntArray


class _History(NamedTuple):
    """The previous level's trial, which is infinite if there was none."""

    value: FloatArray
    extrapolated: FloatArray
    change: FloatArray  # Of the extrapolated value, from the level before that one.


class _DerivativeHistory(NamedTuple):
    previous: _History
    levels: DerivativeLevels
    is_exempt: BoolArray  # For each option, whether its derivatives need not agree.


@dataclasses.dataclass(frozen=True)
class SuccessiveLevels(GridSolver):
    """A solver whose levels are whole numbers, and which is refined until three of them agree.

    Its task has the field `allowed`, the error that each option may have. Derivatives that are
    asked for as columns are then refined too, until those of two levels agree.
    """

    def level_range(self, task: Task, grid: Grid) -> LevelRange:
        raise NotImplementedError

    def terms(self, task: Task, grid: Grid, level: IntArray) -> IntArray:
        """The number of Fourier modes at a level, or of nodes along the asset's price."""
        raise NotImplementedError

    def richardson_weight(self, level: IntArray) -> FloatArray:
        """The error left at a level, per unit of the change from the one before; 0 if unknown."""
        return 0.0

    def estimate(
        self, task: Task, change: FloatArray, earlier: FloatArray, correction: FloatArray
    ) -> FloatArray:
        """The error that the last two changes, and the `correction` by extrapolation, suggest.

        If the changes shrink geometrically, those to come add up to change²/(earlier − change).
        That is taken as 2 to 4 times the last change, since the ratio is itself uncertain. If they
        grow, the error is taken as 4 times a next change that grows as much, up to 16-fold. A
        quarter of the earlier change is the least, in case the last two levels agree by chance.
        """
        xp, change, earlier = namespace(change), abs(change), abs(earlier)
        shrinks = (change < earlier) | (change == np.inf)
        tail = change / xp.where(change < earlier, earlier - change, 1)
        growth = change / xp.maximum(earlier, change / 16 + (change == 0))
        return xp.maximum(xp.where(shrinks, xp.clip(tail, 2, 4), 4 * growth) * change, earlier / 4)

    def derivative_levels(self, task: Task, grid: Grid, final: IntArray) -> DerivativeLevels:
        """For values from the `final` level. `first` may lie before the first of `level_range`."""
        raise NotImplementedError

    def first_level(self, task: Task, grid: Grid) -> Control:
        return Control(self.level_range(task, grid).first, np.True_, _no_history(task.allowed))

    def judge(self, task: Task, grid: Grid, control: Control | None, trial: Trial) -> Verdict:
        assert control is not None
        xp, levels, level = namespace(task.allowed), self.level_range(task, grid), control.level
        # No level reduces the errors of range and rounding. Where they leave too little of the
        # tolerance, refinement stops once the series error is down to half of their sum.
        irreducible = levels.range_error + levels.rounding
        goal = xp.maximum(task.allowed - irreducible, 0.5 * irreducible)

        now = self._after(control.history, trial.value.astype(task.allowed.dtype), level)
        value, before = now.extrapolated, control.history.extrapolated
        # A fall under the floor changes no price, whereas a rise there may go on and cross it.
        fall = xp.maximum(value, levels.floor) - xp.maximum(before, levels.floor)
        now = now._replace(change=xp.where(value < before, fall, now.change))
        error = self.estimate(task, now.change, control.history.change, xp.abs(value - now.value))
        error = error - xp.maximum(levels.floor - value, 0)
        error = xp.minimum(levels.bound, xp.maximum(error, _MIN_ERROR * goal))
        solution = Solution.of(
            value,
            levels.range_error,
            error + levels.rounding,
            self.terms(task, grid, level),
            task.allowed,
        )
        # A user's φ may overflow at the frequencies of a finer level. The level before then stands.
        accepted = ~xp.isnan(value).any() | (level == levels.first)
        unfinished = accepted & (level < levels.last) & (error > goal).any()
        return Verdict(solution, accepted, Control(level + 1, unfinished, now))

    def first_derivative_level(
        self, task: Task, grid: Grid, final: IntArray, solution: Solution, orders: np.ndarray
    ) -> Control:
        xp, values = namespace(task.allowed), self.level_range(task, grid)
        levels = self.derivative_levels(task, grid, final)
        # A bound on the series holds for derivatives too, and under the floor they are not used.
        is_exempt = (values.bound < np.inf) | (solution.value < values.floor)
        # Where a value has missed, finer derivatives would only make the warning come later.
        levels = levels._replace(last=xp.where(solution.converged.all(), levels.last, levels.least))
        is_extrapolated = self.richardson_weight(levels.least) != 0
        first = xp.where(is_exempt.all(), levels.least - is_extrapolated, levels.first)
        columns = xp.broadcast_to(task.allowed, (len(orders), *task.allowed.shape))
        history = _DerivativeHistory(_no_history(columns), levels, is_exempt)
        return Control(xp.maximum(first, values.first).astype("int32"), np.True_, history)

    def judge_derivatives(
        self, task: Task, grid: Grid, control: Control, trial: Trial, orders: np.ndarray
    ) -> Verdict:
        xp, level = namespace(task.allowed), control.level
        previous, levels, is_exempt = control.history
        now = self._after(previous, trial.value.astype(task.allowed.dtype), level)
        change = xp.minimum(xp.abs(now.change), xp.abs(now.value - previous.value))
        goal = _derivative_goal(now.extrapolated, orders, task.allowed)
        agree = (change <= goal)[orders > 0].all(axis=0) | is_exempt

        error = xp.where(agree, 0, _DISAGREEMENT * task.allowed)
        solution = Solution.of(now.extrapolated[0], 0.0, error, terms=0, allowed=0.0)
        accepted = ~xp.isnan(now.value[0]).any() | (level <= levels.least)
        unfinished = (level < levels.least) | (accepted & (level < levels.last) & ~agree.all())
        following = Control(level + 1, unfinished, control.history._replace(previous=now))
        return Verdict(solution._replace(columns=now.extrapolated), accepted, following)

    def _after(self, previous: _History, value: FloatArray, level: IntArray) -> _History:
        """The history once `value` has been found at a level."""
        xp = namespace(value)
        step = xp.where(xp.isfinite(previous.value), value - previous.value, 0)
        extrapolated = (value + self.richardson_weight(level) * step).astype(value.dtype)
        return _History(value, extrapolated, extrapolated - previous.extrapolated)


def _no_history(like: FloatArray) -> _History:
    unknown = namespace(like).full_like(like, np.inf)
    return _History(unknown, unknown, unknown)


def _derivative_goal(columns: FloatArray, orders: np.ndarray, allowed: FloatArray) -> FloatArray:
    """By how much each column may differ between two levels."""
    xp, sizes = namespace(columns), abs(columns)
    largest = xp.stack([sizes[orders == order].max(axis=0) for order in range(orders.max() + 1)])
    tol = allowed / xp.maximum(sizes[0], 1)
    share = xp.minimum(_RELATIVE_PER_TOL * tol, xp.sqrt(tol))
    relative = share * (sizes + _SHARE_OF_LARGEST * largest[orders])
    looser = float(_LOOSER_PER_ORDER) ** (orders - 1)[:, None, None]
    return looser * (relative + looser * _MIN_DERIVATIVE_GOAL * allowed)
