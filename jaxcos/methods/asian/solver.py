"""The solver of arithmetic Asians, whose values are undiscounted puts on the mean, at a unit strike."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcos.methods.asian.law import frequencies, law_of_sum, put_on
from jaxcos.methods.asian.span import GridInputs, Span, find_span
from jaxcos.methods.convergence import LevelRange
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.tails import find_tails
from jaxcos.methods.paths.task import PathSolver, PathTask
from jaxcos.methods.paths.transitions import Transition
from jaxcos.methods.solver import Execution, Trial
from jaxcos.models.base import Model
from jaxcos.models.dynamics import dynamics_of
from jaxcos.numerics.arrays import epsilon, namespace

_MODES = 64 * 2 ** np.arange(13, dtype="int32")
_NODES = (14, 18, 24, 32, 40, 48, 56)  # Of the variance, with the first few of `_MODES`.
_COMPILED = (128, 512, 4096, 32768, 262144)
# Modes × dates, which bounds the time of a level and the memory of its gradient.
_MOST_WORK, _MOST_WORK_WITH_VARIANCE = 2**24, 2**22
_MOST_MATRICES = 2**17  # Modes × lengths of step, under a variance.


class Size(NamedTuple):
    modes: int
    nodes: int = 1


class Grid(NamedTuple):
    span: Span
    first: Any  # The level to start at.
    dropped: Any  # A bound on the error of its modes on one date; infinite if there is none.


@dataclasses.dataclass(frozen=True)
class Averaging(PathSolver):
    """Each level doubles the modes, and gives a variance more nodes.

    Where the φ of one step dies soon, it chooses the modes. Elsewhere levels are compared, and a
    filter keeps the ripples of a rough law near their source. A task matures on its last date.
    """

    @property
    def sizes(self) -> tuple[Size, ...]:
        if self.has_variance:
            return tuple(map(Size, _MODES.tolist(), _NODES))
        return tuple(map(Size, _COMPILED))

    @property
    def usual_size(self) -> int:
        return 3 if self.has_variance else 2

    def grid_inputs(self, task: PathTask) -> GridInputs:
        xp, schedule = namespace(task.spot), _schedule(task)
        times = schedule.time(np.arange(1, schedule.count + 1))
        budget = xp.clip(task.allowed.min(), 1e-17, 1e-2) / (16 * len(times))
        return GridInputs.of(times, task.market.forward(times), budget)

    def choose_grid(self, model: Model, inputs: GridInputs) -> Grid:
        span = find_span(model, inputs)
        if self.has_variance or not dynamics_of(model).is_stationary:
            return Grid(span, jnp.zeros((), "int32"), jnp.array(np.inf))
        # No ξₖ has a larger φ than the step before it.
        highest = 2 * math.pi / span.period * (_MODES - 1)
        tails = find_tails(model, inputs.horizon, jnp.array(False), inputs.budget)
        bounds = tails.dropped(highest, jnp.stack([inputs.shortest, inputs.horizon])[:, None])
        # Beyond the frequencies that were sampled, the put's own modes are small enough.
        bounds += jnp.where(highest > 1e10, 1 / highest, 0)
        by_step, by_horizon = (~(bounds <= 4 * inputs.budget)).sum(axis=1, dtype="int32")
        # Comparisons start where the third reaches that far, so that φ cannot revive unseen.
        compared = jnp.clip(by_horizon - 2, 0, 4)
        bounded = by_step <= compared + 3
        first = jnp.where(bounded, by_step, compared)
        return Grid(span, first, jnp.where(bounded, bounds[0, first], np.inf))

    def level_range(self, task: PathTask, grid: Grid) -> LevelRange:
        dates, each = int(_schedule(task).count), namespace(task.spot).ones_like(task.spot)
        levels = np.count_nonzero(self._most_modes(_schedule(task)) >= _MODES)
        outside = dates * (grid.span.outside + grid.span.cf_error)
        rounding = 16 * epsilon() + np.finfo(task.spot.dtype).eps * dates
        return LevelRange(
            grid.first, levels - 1, dates * grid.dropped, each * outside, each * rounding
        )

    def terms(self, task: PathTask, grid: Grid, level: Any) -> Any:
        return namespace(level).asarray(_MODES)[level]

    def evaluate(
        self, model: Model, task: PathTask, grid: Grid, level: Any, execution: Execution
    ) -> Trial:
        xp, schedule, used = namespace(task.spot), _schedule(task), self.terms(task, grid, level)
        modes, nodes = execution.size or (
            self.sizes[level] if self.has_variance else Size(int(used))
        )
        if isinstance(schedule.count, int):
            modes = min(modes, self._most_modes(schedule))
        part = xp.arange(modes) / (modes if self.has_variance else used)
        strength = xp.where(grid.dropped < np.inf, 0, 20)
        kept = xp.where(part < 1, xp.exp(-strength * xp.minimum(part, 1) ** 16), 0)
        u = xp.where(part < 1, frequencies(grid.span, modes), 0)
        transition = Transition(model, execution, task, -u, 0.0, nodes, with_rates=False)
        c, forward = law_of_sum(transition, task, schedule, grid.span, kept)

        # A fixing today leaves the others less of the strike to make up.
        left = schedule.count - (schedule.time(1) == 0) * task.spot
        z = xp.log(xp.where(left > 0, left, 1) / (task.spot * forward))
        return Trial(xp.where(left > 0, left / schedule.count * put_on(c, grid.span, z), 0))

    def _most_modes(self, schedule: Schedule) -> int:
        dates = int(schedule.count)
        most = max(_MOST_WORK // dates, 2**14)
        if self.has_variance:
            lengths = dates if schedule.lengths is None else len(schedule.lengths)
            most = max(min(_MOST_WORK_WITH_VARIANCE // dates, _MOST_MATRICES // lengths), 512)
        return min(1 << (most.bit_length() - 1), self.sizes[-1].modes)


def _schedule(task: PathTask) -> Schedule:
    """Without the step from the last of listed dates to maturity."""
    schedule = task.schedule
    assert schedule is not None
    return schedule._replace(count=schedule.count - (schedule.knots is not None))
