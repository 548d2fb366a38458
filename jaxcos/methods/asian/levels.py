"""The recursion as a `Ladder`, whose values are undiscounted puts on the mean, at a unit strike."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.asian.law import frequencies, law_of_sum, put_on
from jaxcos.methods.asian.plan import Plan, Survey, make_plan
from jaxcos.methods.ladder import Course, Exponent
from jaxcos.methods.paths.task import Schedule, Task
from jaxcos.methods.paths.transitions import Transition
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, namespace

_MODES = 64 * 2 ** np.arange(13)
_NODES = (14, 18, 24, 32, 40, 48, 56)  # Of the variance, with the first few of `_MODES`.
# Modes × dates, which bounds the time of a level and the memory of its gradient.
_MOST_WORK, _ALWAYS_ALLOWED = 2**24, 2**14


class Size(NamedTuple):
    modes: int
    nodes: int = 1


@dataclasses.dataclass(frozen=True)
class Averaging:
    """Each level doubles the modes, and gives a variance more nodes.

    A task's maturity is its last date.
    """

    has_variance: bool

    @property
    def sizes(self) -> tuple[Size, ...]:
        if self.has_variance:
            return tuple(map(Size, _MODES.tolist(), _NODES))
        return tuple(map(Size, _MODES[2::2].tolist()))

    @property
    def usual_size(self) -> int:
        return 3 if self.has_variance else 2

    def survey(self, task: Task) -> Survey:
        xp, schedule = namespace(task.spot), _schedule(task)
        times = schedule.time(np.arange(1, schedule.count + 1))
        budget = xp.clip(task.allowed.min(), 1e-17, 1e-2) / (16 * len(times))
        return Survey.of(times, xp.exp((task.rate - task.dividend) * times), budget)

    def plan(self, model: Model, survey: Survey) -> Plan:
        return make_plan(model, survey)

    def course(self, task: Task, plan: Plan) -> Course:
        xp, dates = namespace(task.spot), int(_schedule(task).count)
        last = len(_NODES) if self.has_variance else int(np.sum(_MODES <= _most_modes(dates)))
        rounding = 16 * epsilon() + np.finfo(task.spot.dtype).eps * dates
        outside, each = dates * plan.outside + plan.doubt, xp.ones_like(task.spot)
        return Course(xp.zeros((), "int32"), last - 1, np.inf, each * outside, each * rounding)

    def size_of(self, task: Task, plan: Plan, level: Any) -> Any:
        modes = np.array([size.modes for size in self.sizes])
        return (self.terms(task, plan, level) > modes).sum(dtype="int32")

    def terms(self, task: Task, plan: Plan, level: Any) -> Any:
        return namespace(level).asarray(_MODES, "int32")[level]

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
        xp, schedule, modes = namespace(task.spot), _schedule(task), self.terms(task, plan, level)
        size = size or (self.sizes[level] if self.has_variance else Size(int(modes)))
        if isinstance(schedule.count, int) and size.modes > _most_modes(schedule.count):
            return xp.full_like(task.spot, np.nan)  # No level needs it, so it reserves no memory.
        # The filter keeps the ripples of a rough law near their source, and so off the seam.
        part = np.arange(size.modes) / (size.modes if self.has_variance else modes)
        kept = xp.where(part < 1, xp.exp(-20 * xp.minimum(part, 1) ** 16), 0)
        u, driftless = frequencies(plan, size.modes), task._replace(rate=0.0, dividend=0.0)
        transition = Transition(model, log_cf, driftless, -u, 0.0, size.nodes)
        c, forward = law_of_sum(transition, task, schedule, plan, kept)

        # A fixing today leaves the others less of the strike to make up.
        left = schedule.count - (schedule.time(1) == 0) * task.spot
        z = xp.log(xp.where(left > 0, left, 1) / (task.spot * forward))
        return xp.where(left > 0, left / schedule.count * put_on(c, plan, z), 0)


def _schedule(task: Task) -> Schedule:
    """Without the step from the last of listed dates to maturity."""
    schedule = task.schedule
    assert schedule is not None
    count = schedule.count - (schedule.knots is not None)
    return schedule._replace(count=count)


def _most_modes(dates: int) -> int:
    """That of one of the sizes."""
    allowed = max(_MOST_WORK // dates, _ALWAYS_ALLOWED)
    return int(_MODES[2::2][_MODES[2::2] <= allowed].max())
