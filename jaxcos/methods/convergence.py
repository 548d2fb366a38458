"""Error control by comparing the values of successive levels, for solvers with no bound on them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Grid, GridSolver, Task, Trial, Verdict
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import FloatArray, IntArray

# Levels can agree by chance, so no estimate is taken to be under this share of the goal.
_LEAST_ERROR = 1 / 8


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


class _History(NamedTuple):
    value: FloatArray  # At the previous level.
    change: FloatArray  # From the level before that one.


@dataclasses.dataclass(frozen=True)
class SuccessiveLevels(GridSolver):
    """A solver whose levels are whole numbers, and which is refined until three of them agree.

    Its task has the field `allowed`, the error that each option may have.
    """

    def level_range(self, task: Task, grid: Grid) -> LevelRange:
        raise NotImplementedError

    def terms(self, task: Task, grid: Grid, level: IntArray) -> IntArray:
        """The number of Fourier modes at a level."""
        raise NotImplementedError

    def size_index(self, task: Task, grid: Grid, level: IntArray) -> IntArray:
        modes = np.array([size.modes for size in self.sizes])  # type: ignore[attr-defined]
        return (self.terms(task, grid, level) > modes).sum(dtype="int32")

    def first_level(self, task: Task, grid: Grid) -> Control:
        unknown = namespace(task.allowed).full_like(task.allowed, np.inf)
        return Control(self.level_range(task, grid).first, np.True_, _History(unknown, unknown))

    def judge(self, task: Task, grid: Grid, control: Control | None, trial: Trial) -> Verdict:
        assert control is not None
        xp, levels, level = namespace(task.allowed), self.level_range(task, grid), control.level
        # No level reduces the errors of range and rounding. Where they leave too little of the
        # tolerance, refinement stops once the series error is down to half of their sum.
        irreducible = levels.range_error + levels.rounding
        goal = xp.maximum(task.allowed - irreducible, 0.5 * irreducible)

        value = trial.value.astype(task.allowed.dtype)
        change = xp.abs(value - control.history.value)
        error = _estimate(change, control.history.change) - xp.maximum(levels.floor - value, 0)
        error = xp.minimum(levels.bound, xp.maximum(error, _LEAST_ERROR * goal))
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
        return Verdict(solution, accepted, Control(level + 1, unfinished, _History(value, change)))


def _estimate(change: FloatArray, earlier: FloatArray) -> FloatArray:
    """The error that the last two changes between levels suggest.

    If the changes shrink geometrically, those still to come add up to change²/(earlier − change).
    That is taken as 2 to 4 times the last change, since the ratio is itself uncertain. If they
    grow, the error is taken as 4 times a next change that grows as much, up to 16-fold. A quarter
    of the earlier change is the least, in case the last two levels agree by chance.
    """
    xp = namespace(change)
    shrinks = (change < earlier) | (change == np.inf)
    tail = change / xp.where(change < earlier, earlier - change, 1)
    growth = change / xp.maximum(earlier, change / 16 + (change == 0))
    return xp.maximum(xp.where(shrinks, xp.clip(tail, 2, 4), 4 * growth) * change, earlier / 4)
