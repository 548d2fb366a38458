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
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.task import Put
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.loops import map_rows

# Quarters of the dates, and the weights that cancel errors in 1/n and 1/n².
_QUARTERS, _WEIGHTS = np.array([2, 3, 4], "int32"), np.array([2.0, -9.0, 8.0])
# A Bermudan's boundary is off by 0.5826 deviations of a step (Broadie, Glasserman and Kou, 1997).
# So the gap between two measures that deviation, and the uneven layer is two of them thick.
_LAYER = 2 / (0.5826 * (1 - 0.5**0.5))
_OUTWARDS, _DEEP = np.array([-1.0, 1.0]), 0.1


def american_put(
    transition: Transition,
    circle: Circle,
    put: Put,
    x: Any,
    maturity: Any,
    dates: Any,
    limit: int | None,
) -> Any:
    """From Bermudans with `dates`, three quarters and half as many.

    Where exercise is best the result is under the payoff, and more so the deeper x lies. Levels
    that agree on exercise, but not on the boundary, then show that they do not.
    """
    xp, exercise, counts = namespace(x), Exercise(circle, put), dates // 4 * _QUARTERS
    held = map_rows(
        lambda n: roll_back(transition, exercise, Schedule.even(n, maturity), limit), counts
    )
    c = (_WEIGHTS[:, None, None] * held).sum(axis=0)

    held, step = stop_gradient((held[::2, :, None], maturity / counts[::2, None, None, None]))
    coarse, fine = stop_gradient(exercise.interval(held, circle.samples(held), 0.0, step))[:, :, 0]
    edges = coarse + _LAYER * _OUTWARDS * xp.abs(coarse - fine)
    exists = (fine[:, 1:] > fine[:, :1]) & (coarse[:, 1:] > coarse[:, :1])

    t, payoff = circle.turn(x[:, None])[:, 0], -xp.expm1(xp.minimum(x, 1))
    premium, sound = _continued(circle, c, edges, t, fine > 0)
    inside = exists & sound[:, 1:] & (t < edges[:, 1:]) & (t > edges[:, :1])
    return xp.where(inside, payoff + premium, periodic.values(c, t))


def first_level(diffusion: Any, drift: Any, steps: Any) -> tuple[Any, Any]:
    """The first of the `steps` to try, and h if they are all too long, or else 0.

    Under a strong drift all time value, (h/e) e^(−x/h), lies within h = σ²/2μ of the strike, and
    is earned in the time h/μ. Bermudans with longer steps would agree that there is none.
    """
    xp = namespace(steps)
    too_long = (drift > 0) & (diffusion > 0) & (steps * drift**2 > diffusion)
    layer = xp.where(too_long[-1], diffusion / xp.where(too_long[-1], drift, 1), 0)
    return xp.where(too_long[-1], 0, xp.maximum(too_long.sum() - 2, 0)), layer


def _continued(circle: Circle, c: Any, edges: Any, t: Any, bounded: Any) -> tuple[Any, Any]:
    """The excess over 1 − e^x at points between the two `edges`, and which edges gave one."""
    xp, slopes = namespace(c), periodic.derivative(c)
    share = xp.exp(xp.minimum(circle.x(edges[:, None])[:, 0], 1))
    series = periodic.values(xp.stack([c, slopes, periodic.derivative(slopes)]), edges)
    p0, p1, p2 = (series[n] + circle.period**n * share - (n == 0) for n in range(3))
    sound = bounded & (p0 > 0) & (_OUTWARDS * p1 > 0)
    p0, p1 = xp.where(sound, p0, 1), xp.where(sound, p1, 1)
    # √(p/p₀) = 1 − s + bend s², at the distance s inwards, in units of its slope.
    s = (edges[..., None] - t[:, None]) * (0.5 * p1 / p0)[..., None]
    bend = xp.minimum(p0 * p2 / p1**2 - 0.5, 0.25)[..., None]
    boundary = 2 / (1 + xp.sqrt(1 - 4 * stop_gradient(bend)))
    signed = xp.where(s < boundary, (1 - s + bend * s**2) ** 2, -((s - boundary) ** 2))
    premium = xp.where(sound[..., None], p0[..., None] * signed, -_DEEP).max(axis=1)
    return xp.maximum(premium, -_DEEP), sound
