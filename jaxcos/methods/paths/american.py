"""An American put as the limit of Bermudans, by Richardson's extrapolation in the number of dates.

Within a few standard deviations of one step from the exercise boundary, the Bermudans' errors are
no smooth function of the step, and extrapolation fails. In that boundary layer the value is
continued from outside instead. By smooth pasting it meets the payoff with the same slope, so the
square root of the time value is nearly a straight line, whose Taylor series finds the boundary.

Rates may vary in time, but extrapolation assumes that they do so smoothly. A jump in a rate slows
the convergence, which the comparison of levels then shows. An event or a cash dividend is a date of
every Bermudan, since the wait from it to the next date would vary erratically with their number.
"""

import numpy as np

from jaxcos.methods.paths.domain import MAX_LOG_MONEYNESS, PeriodicDomain
from jaxcos.methods.paths.events import Exercise
from jaxcos.methods.paths.put import EquivalentPut
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.loops import map_rows
from jaxcos.numerics.types import BoolArray, ComplexArray, FloatArray, IntArray

# The three Bermudans have these many quarters of n dates. The weights add up to 1, and cancel the
# errors in 1/n and 1/n².
_QUARTERS = np.array([2, 3, 4], "int32")
_RICHARDSON_WEIGHTS = np.array([2.0, -9.0, 8.0])
_COARSEST_AND_FINEST = slice(None, None, 2)
# A Bermudan's boundary is off by 0.5826 standard deviations of a step (Broadie, Glasserman and Kou,
# 1997). Halving the step thus moves it by 0.5826 (1 − √½) of them, and that gap measures the
# deviation under any model. The boundary layer is taken to be two deviations thick.
_LAYER_PER_GAP = 2 / (0.5826 * (1 - 0.5**0.5))
# The direction of t that leads out of the exercise region, at its lower and at its upper end.
_OUTWARDS = (-1.0, 1.0)
# Inside the exercise region the result falls no further than this under the payoff, so that all
# levels agree far from the boundary. It only has to be well above any tolerance.
_MAX_SHORTFALL = 0.1


def american_put(
    transition: Transition,
    domain: PeriodicDomain,
    put: EquivalentPut,
    x: FloatArray,
    maturity: FloatArray,
    dates: IntArray,
    max_dates: int,
    reversible: bool,
    special_times: FloatArray | None,
) -> FloatArray:
    """Return the value at each x, from Bermudans with `dates`, three quarters and half as many.

    Inside the exercise region the result is under the payoff, and more so the further x is from the
    boundary. Levels that agree on exercise but not on the boundary then differ, so that the error
    estimate covers the boundary too. The contract raises the result to the payoff.

    `max_dates` is a static bound on `dates`. `reversible` gives the loops the static lengths that
    reverse mode needs. `special_times` are dates of all three Bermudans.
    """
    xp = namespace(x)
    exercise = Exercise(domain, put, maturity)
    # Each special time can add one more step for each quarter.
    max_steps = max_dates if special_times is None else max_dates + 4 * (len(special_times) + 1)

    def schedule(quarters: IntArray) -> Schedule:
        if special_times is None:
            return Schedule.even(dates // 4 * quarters, maturity)
        return Schedule.through(special_times, dates // 4, quarters, maturity, max_steps)

    def bermudan(quarters: IntArray) -> ComplexArray:
        return roll_back(
            transition, exercise, schedule(quarters), max_steps if reversible else None
        )

    bermudans = map_rows(bermudan, xp.asarray(_QUARTERS))
    c = (_RICHARDSON_WEIGHTS[:, None, None] * bermudans).sum(axis=0)

    # Today's exercise regions of two Bermudans, which depend on the rates over their first steps.
    pair = stop_gradient(bermudans[_COARSEST_AND_FINEST, :, None])
    quarter = stop_gradient(schedule(1).time(1))
    first_steps = quarter / _QUARTERS[_COARSEST_AND_FINEST, None, None, None].astype(x.dtype)
    regions = stop_gradient(exercise.region(pair, domain.samples(pair), 0.0, first_steps))
    coarse, fine = regions[:, :, 0]
    has_region = (_upper(fine) > _lower(fine)) & (_upper(coarse) > _lower(coarse))
    layer_edges = coarse + _LAYER_PER_GAP * np.array(_OUTWARDS) * xp.abs(coarse - fine)

    t = domain.to_unit(x[:, None])[:, 0]
    today, scale = exercise.payoff_at(0.0)
    payoff = -xp.expm1(xp.minimum(x + (today.start - domain.start)[:, 0], MAX_LOG_MONEYNESS))
    # An end at t = 0 is that of the domain, and no exercise boundary.
    time_value, is_valid = _smooth_pasting(today, c / scale, layer_edges, t, is_boundary=fine > 0)
    is_continued = (
        has_region & _upper(is_valid) & (t < _upper(layer_edges)) & (t > _lower(layer_edges))
    )
    return xp.where(is_continued, scale * (payoff + time_value), periodic.values(c, t))


def first_level(
    half_variance: FloatArray, drift: FloatArray, steps: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Return the level to start at, and the width of the time value if no level resolves it.

    Under a strong drift μ all the time value, (h/e) e^(−x/h), lies within the width h = σ²/2μ of
    the strike, and is earned within the time h/μ. Bermudans with longer steps would all agree that
    there is none. So the third of the levels that are compared must have a shorter step.

    `half_variance` is σ²/2, and `steps` has the length of a step at each level. If even the last is
    too long, refinement starts at level 0 and h is returned. Otherwise the width returned is 0.
    """
    xp = namespace(steps)
    is_too_long = (drift > 0) & (half_variance > 0) & (steps * drift**2 > half_variance)
    is_unresolved = is_too_long[-1]
    width = xp.where(is_unresolved, half_variance / xp.where(is_unresolved, drift, 1), 0)
    first_resolved = is_too_long.sum()
    return xp.where(is_unresolved, 0, xp.maximum(first_resolved - 2, 0)), width


def unresolved_time_value(bound: FloatArray, x: FloatArray, width: FloatArray) -> FloatArray:
    """Return the time value that all levels miss, for the `width` that `first_level` gave.

    `bound` is the largest value that the option can have.
    """
    xp = namespace(x)
    # The tiny addend avoids 0/0 at the strike when the width is 0.
    return bound * width * xp.exp(-xp.abs(x) / (width + 1e-30) - 1)


def _smooth_pasting(
    domain: PeriodicDomain,
    c: ComplexArray,
    edges: FloatArray,
    t: FloatArray,
    is_boundary: BoolArray,
) -> tuple[FloatArray, BoolArray]:
    """Return the time value at the points `t` between two `edges`, and which edges could be used.

    The time value p is the excess of the series `c` over 1 − e^x. It is continued inwards from each
    edge at which it is positive and falls towards the exercise region.
    """
    xp = namespace(c)
    moneyness = domain.moneyness(edges[:, None])[:, 0]
    c_slope = periodic.derivative(c)
    value, slope, curvature = periodic.values(
        xp.stack([c, c_slope, periodic.derivative(c_slope)]), edges
    )
    # p and its first two derivatives by t, at the edges.
    p0 = value + moneyness - 1
    p1 = slope + domain.period * moneyness
    p2 = curvature + domain.period**2 * moneyness
    is_valid = is_boundary & (p0 > 0) & (np.array(_OUTWARDS) * p1 > 0)
    p0 = xp.where(is_valid, p0, 1)
    p1 = xp.where(is_valid, p1, 1)

    # √(p/p₀) ≈ 1 − s + a s², where s is the distance inwards, scaled so that the slope is −1.
    s = (edges[..., None] - t[:, None]) * (0.5 * p1 / p0)[..., None]
    # The quadratic has a real root, which is the exercise boundary, only if a ≤ 1/4.
    a = xp.minimum(p0 * p2 / p1**2 - 0.5, 0.25)[..., None]
    boundary = 2 / (1 + xp.sqrt(1 - 4 * stop_gradient(a)))
    relative = xp.where(s < boundary, (1 - s + a * s**2) ** 2, -((s - boundary) ** 2))
    from_each_edge = xp.where(is_valid[..., None], p0[..., None] * relative, -_MAX_SHORTFALL)
    return xp.maximum(from_each_edge.max(axis=1), -_MAX_SHORTFALL), is_valid


def _lower(ends: FloatArray) -> FloatArray:
    return ends[:, :1]


def _upper(ends: FloatArray) -> FloatArray:
    return ends[:, 1:]
