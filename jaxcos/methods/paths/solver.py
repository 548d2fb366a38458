"""The solver of Bermudans, Americans and barriers: its range, its levels of resolution, and its value at one."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.convergence import LevelRange
from jaxcos.methods.paths.american import american_put, first_level
from jaxcos.methods.paths.circle import Circle
from jaxcos.methods.paths.events import Barrier, Exercise
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.tails import Tails, find_tails, solver_error
from jaxcos.methods.paths.task import PathSolver, PathTask, Put
from jaxcos.methods.paths.transitions import Transition
from jaxcos.methods.solver import Execution, Trial
from jaxcos.models.base import Model
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import epsilon, namespace, stop_gradient

_MODES = 64 * 2 ** np.arange(11, dtype="int32")
_DATES = 8 * 2 ** np.arange(8, dtype="int32")  # Of the finest Bermudan in an American.
# A series with fewer waves than this between two barriers leaks on every date, down to nothing.
_CELLS = 3
_MOST_SPREAD = 4  # The spots of a batch span at most this many times the range that one needs.
_MODES_A_DATE = 32  # The most that an American has.
# Modes and nodes of the variance. A boundary of exercise crosses the nodes with a kink.
_FOR_BARRIER = (64, 12), (128, 16), (256, 20), (512, 26), (1024, 32), (2048, 40), (4096, 48)
_FOR_BERMUDAN = (64, 11), (64, 16), (128, 24), (256, 34), (1024, 46), (2048, 58), (4096, 68)
_FOR_AMERICAN = (64, 11), (64, 16), (128, 24), (256, 34), (512, 48), (1024, 64), (2048, 80)


class Size(NamedTuple):
    modes: int
    nodes: int = 1
    dates: int = int(_DATES[-1])


class GridInputs(NamedTuple):
    maturity: Any
    drift: Any
    call: Any
    budget: Any  # The error allowed, as a fraction of the largest value.
    lowest: Any  # Of all x.
    spread: Any  # Of x, in the widest row.
    vanishes: Any  # Whether values do, far out of the money.
    corridor: Any  # The narrowest between two barriers.
    steps: Any  # Their number and the shortest; None for an American.


class Grid(NamedTuple):
    below: Any  # How far the range extends under the lowest x of a row.
    period: Any
    reach: Any  # The part of the period that one spot needs.
    farthest: Any  # Beyond this x an option is worth nothing.
    outside: Any
    first: Any  # The level to start at.
    modes: Any  # By level.
    dropped: Any  # By level, a bound on the error of its modes; infinite if that is too large.
    layer: Any  # The thickness of an American's time value, if no level resolves it, or 0.


@dataclasses.dataclass(frozen=True)
class Recursion(PathSolver):
    """Each level doubles the modes, and an American's dates. A variance gets more nodes too.

    Where φ bounds the modes that are dropped, that chooses them. Elsewhere they are filtered, which
    confines the ripples of a kink or a jump to its neighbourhood.
    """

    is_exercised: bool
    is_american: bool

    @property
    def sizes(self) -> tuple[Size, ...]:
        if self.has_variance:
            pairs = (_FOR_BARRIER, _FOR_BERMUDAN, _FOR_AMERICAN)[
                self.is_exercised + self.is_american
            ]
            return tuple(Size(*pair, int(_DATES[i])) for i, pair in enumerate(pairs))
        return tuple(map(Size, _MODES[1 if self.is_american else 2 :: 2].tolist()))

    @property
    def usual_size(self) -> int:
        return 3 if self.has_variance else 1 + self.is_american

    def grid_inputs(self, task: PathTask) -> GridInputs:
        xp, put, schedule = namespace(task.spot), Put.of(task), task.schedule
        return GridInputs(
            maturity=task.maturity,
            drift=put.log_growth(0.0, task.maturity) / task.maturity,
            call=task.call,
            budget=xp.clip((task.allowed / _largest(task)).min(), 1e-17, 1e-2),
            lowest=put.x.min(),
            spread=xp.ptp(put.x, axis=1).max(),
            vanishes=1.0 if task.payments is None else task.payments.option,
            corridor=np.inf if task.levels is None else task.levels.width.min(),
            steps=None if schedule is None else (1.0 * schedule.count, schedule.shortest),
        )

    def choose_grid(self, model: Model, inputs: GridInputs) -> Grid:
        tails = find_tails(model, inputs.maturity, inputs.call > 0, inputs.budget / 16)
        drifts = jnp.maximum(np.array([-1, 1]) * inputs.drift * inputs.maturity, 0)
        farthest = jnp.where(inputs.vanishes > 0, tails.reach[0] + drifts[0], np.inf)
        spread = jnp.clip(farthest - inputs.lowest, 0, inputs.spread)
        reach = (tails.reach + drifts).sum()
        # The series ripples at the seam of the circle, so no path comes close to that.
        below, above = drifts + jnp.maximum(tails.reach, (spread + reach) / 8)
        steps = inputs.steps or (_DATES[-1], inputs.maturity / _DATES[-1])
        outside = tails.outside + solver_error(model, *steps)
        period = spread + below + above
        modes, dropped = self._modes(tails, inputs, period)
        first, layer = jnp.argmax(dropped < np.inf), jnp.zeros_like(period)
        too_coarse = jnp.minimum((modes * inputs.corridor < _CELLS * period).sum(), len(modes) - 3)
        first = jnp.where(dropped[first] < np.inf, first, too_coarse)
        if self.is_american:
            first, layer = first_level(
                tails.diffusion, inputs.drift, inputs.maturity / _DATES[: len(modes)]
            )
        return Grid(
            below, period, reach, farthest, outside, first.astype("int32"), modes, dropped, layer
        )

    def _modes(self, tails: Tails, inputs: GridInputs, period: Array) -> tuple[Array, Array]:
        """Those of each level, and the bound on its error."""
        modes = np.array([s.modes for s in self.sizes], "int32") if self.has_variance else _MODES
        if self.is_american and not self.has_variance:
            modes = _MODES_A_DATE * _DATES
        if tails.decay is None:
            return jnp.asarray(modes), jnp.full(len(modes), np.inf)
        count, step = inputs.steps or (_DATES[:, None], inputs.maturity / _DATES[:, None])
        bounds = count * tails.dropped(2 * math.pi / period * (_MODES - 1), step)
        bounds = jnp.where(bounds <= inputs.budget / 2, bounds, np.inf)
        if not self.is_american:
            return jnp.asarray(modes), bounds
        enough = jnp.asarray(_MODES)[jnp.argmax(bounds < np.inf, axis=1)]
        bounds = jnp.where(modes[:, None] >= _MODES, bounds, np.inf).min(axis=1)
        return jnp.where(bounds < np.inf, enough, modes), bounds

    def level_range(self, task: PathTask, grid: Grid) -> LevelRange:
        xp, largest, last = namespace(task.spot), _largest(task), len(grid.modes) - 1
        steps = _DATES[-1] if task.schedule is None else task.schedule.count
        rounding = largest * (16 * epsilon() + np.finfo(task.spot.dtype).eps * float(steps))
        outside = 2 * largest * grid.outside
        if task.schedule is not None:
            bound = grid.dropped[grid.first]
            if task.levels is not None:
                leaks = grid.modes[last] * task.levels.width[:, None] < _CELLS * grid.period
                rounding += xp.where(leaks & (bound == np.inf), largest, 0)
            return LevelRange(grid.first, last, largest * bound, outside, rounding)
        unseen = (
            largest * grid.layer * xp.exp(-xp.abs(xp.log(task.spot)) / (grid.layer + 1e-30) - 1)
        )
        payoff = (1 - task.spot) * (1 - 2 * task.call)
        return LevelRange(grid.first, last, np.inf, outside, rounding + unseen, payoff)

    def split(self, task: PathTask, grid: Grid) -> Any:
        """Spots so far apart that most of a series would lie between them are solved apart."""
        x = np.log(task.spot)
        return (x - x.min(axis=-1, keepdims=True)) // (_MOST_SPREAD * grid.reach)

    def terms(self, task: PathTask, grid: Grid, level: Any) -> Any:
        return grid.modes[level]

    def evaluate(
        self, model: Model, task: PathTask, grid: Grid, level: Any, execution: Execution
    ) -> Trial:
        xp, put, size = namespace(task.spot), Put.of(task), execution.size
        size = size or (self.sizes[level] if self.has_variance else Size(int(grid.modes[level])))
        x = xp.minimum(put.x, grid.farthest)
        circle = Circle(
            stop_gradient(x).min(axis=1)[:, None, None] - grid.below, grid.period, size.modes
        )
        part = np.arange(size.modes) / (size.modes if self.has_variance else grid.modes[level])
        strength = xp.where(grid.dropped[level] < np.inf, 0, 16)
        damping = xp.where(part < 1, strength * xp.minimum(part, 1) ** 16, 1e3)

        def transition(task: PathTask) -> Transition:
            u = xp.where(part < 1, circle.frequencies, 0)
            return Transition(model, execution, task, u, damping, size.nodes)

        if (schedule := task.schedule) is None:
            # With no dates to stay put, the time that passes only shortens the maturity.
            elapsed = 0.0 if task.elapsed is None else task.elapsed
            later = task._replace(market=task.market.after(elapsed), elapsed=None)
            dates, limit = xp.asarray(_DATES)[level], size.dates if execution.reversible else None
            steps, maturity = transition(later), task.maturity - elapsed
            return Trial(
                put.unit * american_put(steps, circle, Put.of(later), x, maturity, dates, limit)
            )
        event: Exercise | Barrier
        if task.levels is None or task.payments is None:
            event = Exercise(circle, put)
        else:
            event = Barrier(circle, task.levels, task.payments, task.call > 0)
        c = roll_back(transition(task), event, schedule)
        return Trial(put.unit * periodic.values(c, circle.turn(x[:, None])[:, 0]))


def _largest(task: PathTask) -> Any:
    """A bound on each option's value, wherever the path starts."""
    xp, put = namespace(task.spot), Put.of(task)
    growth = xp.exp(put.log_discount(0.0, task.maturity))
    early = True if task.payments is None else task.payments.hit > 0
    return put.unit * xp.where(early, xp.maximum(growth, 1), growth)
