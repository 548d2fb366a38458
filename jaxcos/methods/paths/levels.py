"""The recursion as a `Ladder`: its range, its levels of resolution, and its value at one."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.ladder import Course, Exponent
from jaxcos.methods.paths.american import american_put
from jaxcos.methods.paths.circle import Circle
from jaxcos.methods.paths.events import Barrier, Exercise
from jaxcos.methods.paths.plan import Plan, Survey, make_plan
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.task import Put, Task
from jaxcos.methods.paths.transitions import Transition
from jaxcos.models.base import Model
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import constant, epsilon, namespace

_MODES = 64 * 2 ** np.arange(11)
_NODES = (12, 16, 20, 26, 32, 40, 48)  # Of the variance, with the first few of `_MODES`.
_DATES = 16 * 2 ** np.arange(7)  # Of the finest Bermudan that stands for an American.


class Size(NamedTuple):
    modes: int
    nodes: int = 1
    dates: int = int(_DATES[-1])


class _Range(NamedTuple):
    start: Any  # Of each row.
    period: Any
    farthest: Any  # Beyond this x an option is worth nothing.


@dataclasses.dataclass(frozen=True)
class Recursion:
    """Each level doubles the modes, and an American's dates. A variance gets more nodes too.

    Where φ bounds the modes that are dropped, that chooses them. Elsewhere they are filtered, which
    confines the ripples of a kink or a jump to its neighbourhood.
    """

    has_variance: bool
    is_american: bool

    @property
    def sizes(self) -> tuple[Size, ...]:
        if self.has_variance:
            levels = zip(_MODES.tolist(), _NODES, _DATES.tolist(), strict=False)
            return tuple(map(Size._make, levels))[: -1 if self.is_american else None]
        return tuple(map(Size, _MODES[1 if self.is_american else 2 :: 2].tolist()))

    @property
    def usual_size(self) -> int:
        return 3 if self.has_variance else 1 + self.is_american

    def survey(self, task: Task) -> Survey:
        put = Put.of(task)
        return Survey(task.maturity, put.rate - put.dividend, task.call, _budget(task) / 16)

    def plan(self, model: Model, survey: Survey) -> Plan:
        return make_plan(model, survey)

    def course(self, task: Task, plan: Plan) -> Course:
        xp, largest = namespace(task.spot), _largest(task)
        first, bound = xp.zeros((), "int32"), np.inf
        last = len(self.sizes if self.has_variance else _DATES if self.is_american else _MODES) - 1
        steps = _DATES[-1] if task.schedule is None else task.schedule.count
        if task.schedule is not None and plan.decay is not None:
            first, bound = _enough(task, plan, task.schedule.shortest, steps)
            first = xp.where(bound < np.inf, first, 0)
        rounding = 16 * epsilon() + np.finfo(task.spot.dtype).eps * steps
        return Course(first, last, largest * bound, 2 * largest * plan.outside, largest * rounding)

    def size_of(self, task: Task, plan: Plan, level: Any) -> Any:
        modes = np.array([size.modes for size in self.sizes])
        return (self.terms(task, plan, level) > modes).sum(dtype="int32")

    def terms(self, task: Task, plan: Plan, level: Any) -> Any:
        return self._modes(task, plan, level)[0]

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
        xp, put, (start, period, farthest) = namespace(task.spot), Put.of(task), _range(task, plan)
        modes, filtered = self._modes(constant(task), plan, level)
        if self.has_variance:
            size = size or self.sizes[level]
            modes = size.modes
        size = size or Size(int(modes))
        circle, x = Circle(start[:, None, None], period, size.modes), xp.minimum(put.x, farthest)
        part = np.arange(size.modes) / modes
        damping = xp.where(part < 1, filtered * 16 * xp.minimum(part, 1) ** 16, 1e3)

        def transition(task: Task) -> Transition:
            return Transition(model, log_cf, task, circle.frequencies, damping, size.nodes)

        if task.schedule is None:
            # With no dates to stay put, the time that passes only shortens the maturity.
            maturity = task.maturity - (0 if task.elapsed is None else task.elapsed)
            dates, limit = xp.asarray(_DATES, "int32")[level], size.dates if reversible else None
            steps = transition(task._replace(elapsed=None))
            return put.unit * american_put(steps, circle, put, x, maturity, dates, limit)
        knock = task.terms
        event = Exercise(circle, put) if knock is None else Barrier(circle, knock, task.call)
        c = roll_back(transition(task), event, task.schedule)
        return put.unit * periodic.values(c, circle.turn(x[:, None])[:, 0])

    def _modes(self, task: Task, plan: Plan, level: Any) -> tuple[Any, Any]:
        """How many a level has, and whether they are filtered."""
        xp = namespace(task.spot)
        table = xp.asarray(_MODES, "int32")
        if self.has_variance:
            return table[level], True
        if task.schedule is not None:
            _, bound = _enough(task, plan, task.schedule.shortest, task.schedule.count)
            return table[level], bound == np.inf
        dates = xp.asarray(_DATES, "int32")[level]
        enough, bound = _enough(task, plan, task.maturity / dates, dates)
        bounded = (bound < np.inf) & (enough <= level + 3)
        return table[xp.where(bounded, enough, level + 3)], ~bounded


def _largest(task: Task) -> Any:
    """A bound on each option's value, wherever the path starts."""
    xp, put = namespace(task.spot), Put.of(task)
    growth = xp.exp(-put.rate * task.maturity)
    early = True if task.terms is None else task.terms.hit > 0
    return put.unit * xp.where(early, xp.maximum(growth, 1), growth)


def _budget(task: Task) -> Any:
    return namespace(task.spot).clip((task.allowed / _largest(task)).min(), 1e-17, 1e-2)


def _range(task: Task, plan: Plan) -> _Range:
    xp, x = namespace(task.spot), Put.of(constant(task)).x
    farthest = plan.below
    if task.terms is not None:
        farthest = xp.where(task.terms.option > 0, farthest, np.inf)
    x = xp.minimum(x, farthest)
    low, high = x.min(axis=1), x.max(axis=1)
    return _Range(low - plan.below, (high - low).max() + plan.below + plan.above, farthest)


def _enough(task: Task, plan: Plan, step: Any, steps: Any) -> tuple[Any, Any]:
    """The first place in `_MODES` whose bound is small enough, and that bound, or infinity."""
    xp = namespace(task.spot)
    bounds = steps * plan.dropped(_range(task, plan).period, step, _MODES)
    small = bounds <= _budget(task) / 2
    first = xp.argmax(small).astype("int32")
    return first, xp.where(small[first], bounds[first], np.inf)
