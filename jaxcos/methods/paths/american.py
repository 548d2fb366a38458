"""An American put as the limit of Bermudans, by Richardson's extrapolation.

Within a few steps' reach of the boundary, Bermudans do not converge evenly. There the value is
continued from outside instead. It meets the payoff with the same slope, so the square root of their
difference is nearly a straight line, and its Taylor series finds the boundary.
"""

from typing import Any

import numpy as np

from jaxcos.methods.paths.circle import Circle
from jaxcos.methods.paths.events import Exercise
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.task import Schedule
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import constant, namespace
from jaxcos.numerics.loops import each

_MULTIPLES = np.array([1, 2, 4])
ORDERS = (1, 1.5)
LAYER = 3.0


def american_put(
    transition: Transition,
    exercise: Exercise,
    circle: Circle,
    x: Any,
    maturity: Any,
    dates: Any,
    nodes: int,
    limit: int | None,
) -> Any:
    """From Bermudans with `dates`, half and a quarter as many."""
    xp = namespace(x)
    _WEIGHTS = np.linalg.solve(_MULTIPLES ** -np.array([0., *ORDERS])[:, None], [1, 0, 0])
    counts = xp.asarray(dates // 4 * _MULTIPLES)

    def bermudan(count: Any) -> Any:
        return roll_back(transition, exercise, Schedule.even(count, maturity), nodes, limit)

    held = each(bermudan, counts)
    c = (_WEIGHTS[:, None, None] * held).sum(axis=0)
    t, payoff = circle.turn(x[:, None])[:, 0], -xp.expm1(xp.minimum(x, 0))
    premium = periodic.values(c, t) - payoff

    held, step = constant((held[::2, :, None], maturity / counts[::2, None, None, None]))
    coarse, fine = constant(exercise.interval(held, circle.samples(held), step))[:, :, 0]
    # A Bermudan's boundary is off by about 0.58 deviations of a step, which measures the layer.
    outwards = np.array([-1.0, 1.0])
    edges = coarse + LAYER * outwards * xp.abs(coarse - fine) / (0.5826 * (1 - np.sqrt(_MULTIPLES[0] / 4)))
    exists = (fine[:, 1:] > fine[:, :1]) & (coarse[:, 1:] > coarse[:, :1])
    inside = exists & (t < edges[:, 1:]) & (t > edges[:, :1])

    share = xp.exp(xp.minimum(circle.x(edges[:, None])[:, 0], 1))
    slopes = periodic.derivative(c)
    series = periodic.values(xp.stack([c, slopes, periodic.derivative(slopes)]), edges)
    p0, p1, p2 = (series[n] + circle.period**n * share - (n == 0) for n in range(3))
    sound = (p0 > 0) & (outwards * p1 > 0) & (fine > 0)
    p0 = xp.where(sound, p0, 1)
    slope, bend = (0.5 * p1 / p0)[..., None], (0.25 * p2 / p0 - 0.125 * (p1 / p0) ** 2)[..., None]
    gap = t[:, None] - edges[..., None]
    root = 1 + gap * (slope + gap * bend)
    reached = sound[..., None] & (root > 0) & (outwards[:, None] * (slope + 2 * gap * bend) > 0)
    near = xp.where(reached, p0[..., None] * root**2, 0).sum(axis=1) - xp.expm1(xp.minimum(x, 1))
    inside &= sound[:, 1:]
    return xp.where(inside, near, payoff + premium)
