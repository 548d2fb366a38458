"""The finite differences as the engine sees them: their levels, errors and compiled sizes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.convergence import COMPARED_LEVELS, DerivativeLevels, LevelRange
from jaxcos.methods.finite_differences.grid import Grid, GridInputs, choose_grid
from jaxcos.methods.finite_differences.induction import grading_of, values_today
from jaxcos.methods.finite_differences.resolutions import (
    ASSET_CELLS,
    VARIANCE_CELLS,
    WITH_VARIANCE,
    WITHOUT_VARIANCE,
    Resolutions,
)
from jaxcos.methods.finite_differences.timeline import dates_of
from jaxcos.methods.paths.base import PathSolver
from jaxcos.methods.paths.put import value_bound
from jaxcos.methods.paths.task import PathTask
from jaxcos.methods.solver import Execution, Trial, Workload
from jaxcos.models.base import Model
from jaxcos.models.dynamics import jump_diffusion_of
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.types import FloatArray, IntArray

# No level has more nodes × steps than this, so that a value which misses its tolerance still comes
# within seconds. It allows the refinement 12 for a year of daily dates.
_MAX_WORK = 210e6
# The Greeks of one level cost about this many times its values.
_WORK_OF_GREEKS = 12
# An allowance for rounding, in machine epsilons. The part that grows with the number of steps needs
# none, since it shows in the comparison of levels.
_ROUNDING_EPSILONS = 16
# A coarse level can be unstable, as under very frequent jumps. Its values are then cut off at this
# many times their bound, so that they cannot overflow and end the refinement.
_MAX_VALUE_PER_BOUND = 1e3


@dataclasses.dataclass(frozen=True)
class FiniteDifferences(PathSolver):
    """The solver of a model that has a `JumpDiffusion`. It takes one row at a time."""

    has_fewer_sizes: bool = False

    needs_jax = True

    @property
    def workload(self) -> Workload:
        return Workload.FINITE_DIFFERENCES

    def grid_inputs(self, task: PathTask) -> GridInputs:
        return GridInputs.of(task)

    def choose_grid(self, model: Model, inputs: GridInputs) -> Grid:
        return choose_grid(jump_diffusion_of(model), inputs)

    def evaluate(
        self, model: Model, task: PathTask, grid: Grid, level: IntArray, execution: Execution
    ) -> Trial:
        refinement = self._refinement(level)
        values = values_today(
            jump_diffusion_of(model), task, grid, refinement, execution.size, execution.reversible
        )
        # Two levels that are both cut off must not agree, so the limit differs between them.
        limit = _MAX_VALUE_PER_BOUND * refinement * value_bound(task)
        # The NaN of an invalid model is kept, which ends the refinement at once.
        is_kept = (jnp.abs(values) < limit) | jnp.isnan(grid.asset.cell_width)
        return Trial(jnp.where(is_kept, values, limit))

    def level_range(self, task: PathTask, grid: Grid) -> LevelRange:
        bound = value_bound(task)
        return LevelRange(
            first=np.int32(0),
            last=self._last_affordable(task, _MAX_WORK / grid.work_per_node),
            bound=np.inf,
            range_error=bound * grid.range_error,
            rounding=bound * _ROUNDING_EPSILONS * epsilon(),
            floor=task.exercise_gain(task.spot) if task.is_american else -np.inf,
        )

    def terms(self, task: PathTask, grid: Grid, level: IntArray) -> IntArray:
        return ASSET_CELLS * self._refinement(level)

    def richardson_weight(self, level: IntArray) -> FloatArray:
        refinements = np.array(self._table.refinements)
        weights = 1 / ((refinements[1:] / refinements[:-1]) ** 2 - 1)
        return namespace(level).asarray([0, *weights.tolist()])[level]

    def estimate(
        self, task: PathTask, change: FloatArray, earlier: FloatArray, correction: FloatArray
    ) -> FloatArray:
        """What extrapolation leaves is partly erratic, so a change that grows is no divergence.

        The weights are empirical, from sweeps over models like real fits. The earlier change and
        the correction guard against two levels that agree by chance.
        """
        xp = namespace(change)
        to_come, by_chance = 2.5 * abs(change), xp.minimum(0.1 * correction, abs(earlier))
        if task.is_american:
            # Its error in time falls more slowly than the square of the step. But where the changes
            # alternate, as beside its boundary, those to come do not add up.
            to_come, by_chance = xp.where(change * earlier < 0, 2, 3.5) * abs(change), 2 * by_chance
        return xp.maximum(to_come, xp.maximum(by_chance, 0.4 * abs(earlier)))

    def extrapolated(self, value_at: Callable[[IntArray], Array], level: IntArray) -> Array:
        coarse, fine = lax.map(value_at, level + jnp.array([-1, 0], "int32"))
        return fine + self.richardson_weight(level) * (fine - coarse)

    def derivative_levels(self, task: PathTask, grid: Grid, final: IntArray) -> DerivativeLevels:
        xp = namespace(final, task.spot)
        least = self.gradient_level(task, grid, final)
        affordable = self._last_affordable(task, _MAX_WORK / grid.work_per_node / _WORK_OF_GREEKS)
        last = xp.minimum(xp.maximum(final - 1, self._last_gradient_level), affordable)
        return DerivativeLevels(least - 2, least, last)

    def gradient_level(self, task: PathTask, grid: Grid, final: IntArray) -> IntArray:
        # The previous level agreed with the final one, and costs under half as much.
        return namespace(final).clip(final - 1, 1, self._last_gradient_level)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self._table.fewer_sizes if self.has_fewer_sizes else self._table.sizes

    def with_fewer_sizes(self) -> Self:
        return dataclasses.replace(self, has_fewer_sizes=True)

    @property
    def gradient_sizes(self) -> Sequence[int]:
        return range(len(self.sizes) - 1)

    def size_index(self, task: PathTask, grid: Grid, level: IntArray) -> IntArray:
        return (self._refinement(level) > np.array(self.sizes, "int32")).sum(dtype="int32")

    def for_shared_program(self, task: PathTask) -> PathTask:
        return task.padded(task.calendar and task.calendar.listed(task.maturity))

    def shared_sizes(self, needed: int, with_derivatives: bool) -> Sequence[int]:
        if not with_derivatives:
            return range(len(self.sizes))
        return self.gradient_sizes if needed in self.gradient_sizes else (needed,)

    @property
    def _table(self) -> Resolutions:
        return WITH_VARIANCE if self.has_variance else WITHOUT_VARIANCE

    @property
    def _last_gradient_level(self) -> int:
        return self._table.refinements.index(self.sizes[self.gradient_sizes[-1]])

    def _refinement(self, level: IntArray) -> IntArray:
        return namespace(level).asarray(self._table.refinements, "int32")[level]

    def _last_affordable(self, task: PathTask, most_work: FloatArray) -> IntArray:
        """Return the last level whose nodes × steps are at most `most_work`."""
        refinements = np.array(self._table.refinements)
        sizes = np.array(self._table.sizes)[np.searchsorted(self._table.sizes, refinements)]
        nodes = ASSET_CELLS * sizes * (VARIANCE_CELLS * sizes if self.has_variance else 1)
        periods = grading_of(task).counts(dates_of(task)).sum(dtype="int32")
        affordable = (periods <= most_work / (nodes * refinements)).sum(dtype="int32")
        return namespace(affordable).maximum(affordable, COMPARED_LEVELS) - 1
