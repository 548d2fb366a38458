"""The recursion as a `Ladder`: its range, its levels of resolution, and its value at one."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.ladder import Course, Exponent
from jaxcos.methods.paths.american import american_put, first_level
from jaxcos.methods.paths.circle import Circle
from jaxcos.methods.paths.events import Barrier, Exercise
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.tails import Tails, find_tails, solver_error
from jaxcos.methods.paths.task import Put, Task
from jaxcos.methods.paths.transitions import Transition
from jaxcos.models.base import Model
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import constant, epsilon, namespace

_MODES = 64 * 2 ** np.arange(11, dtype="int32")
_DATES = 8 * 2 ** np.arange(8, dtype="int32")  # Of the finest Bermudan in an American.
# A series with fewer waves than this between two barriers leaks on every date, down to nothing.
_CELLS = 3
_MODES_A_DATE = 32  # The most that an American has.
# Modes and nodes of the variance. A boundary of exercise crosses the nodes with a kink.
_FOR_BARRIER = (64, 12), (128, 16), (256, 20), (512, 26), (1024, 32), (2048, 40), (4096, 48)
_FOR_BERMUDAN = (64, 11), (64, 16), (128, 24), (256, 34), (1024, 46), (2048, 58), (4096, 68)
_FOR_AMERICAN = (64, 11), (64, 16), (128, 24), (256, 34), (512, 48), (1024, 64), (2048, 80)


class Size(NamedTuple):
    modes: int
    nodes: int = 1
    dates: int = int(_DATES[-1])


class Survey(NamedTuple):
    maturity: Any
    drift: Any
    call: Any
    budget: Any  # The error allowed, as a fraction of the largest value.
    lowest: Any  # Of all x.
    spread: Any  # Of x, in the widest row.
    vanishes: Any  # Whether values do, far out of the money.
    corridor: Any  # The narrowest between two barriers.
    steps: Any  # Their number and the shortest; None for an American.


class Plan(NamedTuple):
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
class Recursion:
    """Each level doubles the modes, and an American's dates. A variance gets more nodes too.

    Where φ bounds the modes that are dropped, that chooses them. Elsewhere they are filtered, which
    confines the ripples of a kink or a jump to its neighbourhood.
    """

    has_variance: bool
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

    @property
    def passing_sizes(self) -> int:
        return 2 * self.has_variance

    def survey(self, task: Task) -> Survey:
        xp, put, schedule = namespace(task.spot), Put.of(task), task.schedule
        budget = xp.clip((task.allowed / _largest(task)).min(), 1e-17, 1e-2)
        extent = put.x.min(), xp.ptp(put.x, axis=1).max()
        knock = task.terms
        vanishes, corridor = (True, np.inf) if knock is None else (knock.option, knock.width.min())
        steps = None if schedule is None else (1.0 * schedule.count, schedule.shortest)
        drift = put.rate - put.dividend
        return Survey(task.maturity, drift, task.call, budget, *extent, vanishes, corridor, steps)

    def plan(self, model: Model, survey: Survey) -> Plan:
        tails = find_tails(model, survey.maturity, survey.call > 0, survey.budget / 16)
        drifts = jnp.maximum(np.array([-1, 1]) * survey.drift * survey.maturity, 0)
        farthest = jnp.where(survey.vanishes > 0, tails.reach[0] + drifts[0], np.inf)
        spread = jnp.clip(farthest - survey.lowest, 0, survey.spread)
        reach = (tails.reach + drifts).sum()
        # The series ripples at the seam of the circle, so no path comes close to that.
        below, above = drifts + jnp.maximum(tails.reach, (spread + reach) / 8)
        steps = survey.steps or (_DATES[-1], survey.maturity / _DATES[-1])
        outside = tails.outside + solver_error(model, *steps)
        period = spread + below + above
        modes, dropped = self._modes(tails, survey, period)
        first, layer = jnp.argmax(dropped < np.inf), jnp.zeros_like(period)
        too_coarse = jnp.minimum((modes * survey.corridor < _CELLS * period).sum(), len(modes) - 3)
        first = jnp.where(dropped[first] < np.inf, first, too_coarse)
        if self.is_american:
            first, layer = first_level(
                tails.diffusion, survey.drift, survey.maturity / _DATES[: len(modes)]
            )
        return Plan(
            below, period, reach, farthest, outside, first.astype("int32"), modes, dropped, layer
        )

    def _modes(self, tails: Tails, survey: Survey, period: Array) -> tuple[Array, Array]:
        """Those of each level, and the bound on its error."""
        modes = np.array([s.modes for s in self.sizes], "int32") if self.has_variance else _MODES
        if self.is_american and not self.has_variance:
            modes = _MODES_A_DATE * _DATES
        if tails.decay is None:
            return jnp.asarray(modes), jnp.full(len(modes), np.inf)
        count, step = survey.steps or (_DATES[:, None], survey.maturity / _DATES[:, None])
        bounds = count * tails.dropped(2 * math.pi / period * (_MODES - 1), step)
        bounds = jnp.where(bounds <= survey.budget / 2, bounds, np.inf)
        if not self.is_american:
            return jnp.asarray(modes), bounds
        enough = jnp.asarray(_MODES)[jnp.argmax(bounds < np.inf, axis=1)]
        bounds = jnp.where(modes[:, None] >= _MODES, bounds, np.inf).min(axis=1)
        return jnp.where(bounds < np.inf, enough, modes), bounds

    def course(self, task: Task, plan: Plan) -> Course:
        xp, largest, last = namespace(task.spot), _largest(task), len(plan.modes) - 1
        steps = _DATES[-1] if task.schedule is None else task.schedule.count
        rounding = largest * (16 * epsilon() + np.finfo(task.spot.dtype).eps * float(steps))
        outside = 2 * largest * plan.outside
        if task.schedule is not None:
            bound = plan.dropped[plan.first]
            if task.terms is not None:
                leaks = plan.modes[last] * task.terms.width[:, None] < _CELLS * plan.period
                rounding += xp.where(leaks & (bound == np.inf), largest, 0)
            return Course(plan.first, last, largest * bound, outside, rounding)
        unseen = (
            largest * plan.layer * xp.exp(-xp.abs(xp.log(task.spot)) / (plan.layer + 1e-30) - 1)
        )
        payoff = (1 - task.spot) * xp.where(task.call, -1, 1)
        return Course(plan.first, last, np.inf, outside, rounding + unseen, payoff)

    def size_of(self, task: Task, plan: Plan, level: Any) -> Any:
        return (plan.modes[level] > np.array([s.modes for s in self.sizes])).sum(dtype="int32")

    def terms(self, task: Task, plan: Plan, level: Any) -> Any:
        return plan.modes[level]

    def padded(self, task: Task) -> Task:
        return task if task.schedule is None else task._replace(schedule=task.schedule.padded())

    def value(
        self,
        model: Model,
        log_cf: Exponent,
        task: Task,
        plan: Plan,
        level: Any,
        size: Size | None = None,
        reversible: bool = False,
    ) -> Any:
        xp, put = namespace(task.spot), Put.of(task)
        size = size or (self.sizes[level] if self.has_variance else Size(int(plan.modes[level])))
        x = xp.minimum(put.x, plan.farthest)
        circle = Circle(
            constant(x).min(axis=1)[:, None, None] - plan.below, plan.period, size.modes
        )
        part = np.arange(size.modes) / (size.modes if self.has_variance else plan.modes[level])
        strength = xp.where(plan.dropped[level] < np.inf, 0, 16)
        damping = xp.where(part < 1, strength * xp.minimum(part, 1) ** 16, 1e3)

        def transition(task: Task) -> Transition:
            u = xp.where(part < 1, circle.frequencies, 0)
            return Transition(model, log_cf, task, u, damping, size.nodes)

        if task.schedule is None:
            # With no dates to stay put, the time that passes only shortens the maturity.
            maturity = task.maturity - (0 if task.elapsed is None else task.elapsed)
            dates, limit = xp.asarray(_DATES)[level], size.dates if reversible else None
            steps = transition(task._replace(elapsed=None))
            return put.unit * american_put(steps, circle, put, x, maturity, dates, limit)
        knock = task.terms
        event = Exercise(circle, put) if knock is None else Barrier(circle, knock, task.call)
        c = roll_back(transition(task), event, task.schedule)
        return put.unit * periodic.values(c, circle.turn(x[:, None])[:, 0])


def _largest(task: Task) -> Any:
    """A bound on each option's value, wherever the path starts."""
    xp, put = namespace(task.spot), Put.of(task)
    growth = xp.exp(-put.rate * task.maturity)
    early = True if task.terms is None else task.terms.hit > 0
    return put.unit * xp.where(early, xp.maximum(growth, 1), growth)
