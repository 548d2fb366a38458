"""A task's values at one resolution."""

from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.paths.american import american_put
from jaxcos.methods.paths.circle import Circle
from jaxcos.methods.paths.events import Barrier, Exercise
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.task import Put, Task
from jaxcos.methods.paths.transitions import Exponent, Transition
from jaxcos.models.base import Model
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import constant, namespace

STRENGTH, ORDER = 16.0, 16


class Resolution(NamedTuple):
    modes: Any
    nodes: Any = 1
    dates: Any = None


class Frame(NamedTuple):
    start: Any
    period: Any
    farthest: Any
    filtered: Any


def value_at(
    model: Model, log_cf: Exponent, task: Task, frame: Frame, used: Resolution, size: Resolution
) -> Any:
    xp, put = namespace(task.spot), Put.of(task)
    circle = Circle(frame.start[:, None, None], frame.period, size.modes)
    fraction = np.arange(size.modes) / used.modes
    damping = xp.where(fraction < 1, frame.filtered * STRENGTH * fraction**ORDER, np.inf)
    damping = xp.minimum(damping, 1e3)
    transition = Transition(model, log_cf, task, circle.frequencies, damping, size.nodes)
    x = xp.minimum(put.x, frame.farthest)
    event = Exercise(circle, put) if task.terms is None else Barrier(circle, task.terms, task.call)
    if task.schedule is None:
        value = american_put(transition, event, circle, x, task.maturity, used.dates, size.nodes, size.dates)
        return put.unit * xp.maximum(value, -xp.expm1(xp.minimum(x, 0)))
    c = roll_back(transition, event, task.schedule, size.nodes)
    return put.unit * periodic.values(c, circle.turn(x[:, None])[:, 0])
