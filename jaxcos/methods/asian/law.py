"""The recursion on the law of ξ, and the put on exp ξ.

A law is held as cⱼ = E[exp(−iuⱼ(ξ − start))], with uⱼ = 2πj/period. A step multiplies these by φ. A
fixing moves the mass at each point of an even grid, and then sums the modes again.

Moving mass only squeezes the law, so a mode of the result depends on no higher mode before it. The
modes need only resolve the law of the whole mean, however rough that of a single step is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.asian.span import Span
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.task import PathTask
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics import nufft, periodic
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.loops import for_loop, varying_like


class Law(NamedTuple):
    """The fixings after today add up to spot × `forward` × exp ξ."""

    c: Any
    forward: Any


def frequencies(span: Span, count: int) -> Any:
    return 2 * math.pi / span.period * namespace(span.period).arange(count)


def law_of_sum(
    transition: Transition, task: PathTask, schedule: Schedule, span: Span, kept: Any
) -> Law:
    """`transition` moves the modes exp(−iuX), and `kept` is the filter on them."""
    xp, modes = namespace(span.period), len(kept)
    step, elapsed = transition.along(schedule), 0 if task.elapsed is None else task.elapsed
    rise = xp.expm1(span.start + span.period * (xp.arange(2 * modes) / (2 * modes)))
    lowest = np.finfo(rise.dtype).epsneg - 1

    def back(done: Any, later: Law) -> Law:
        i = schedule.count - 1 - done
        time = schedule.time(i + 1)
        forward = later.forward + (time > 0) * xp.exp(task.market.log_growth(elapsed, time))
        moved = xp.log1p(xp.maximum(later.forward / forward * rise, lowest))
        masses = xp.fft.irfft(later.c, 2 * modes)
        c = nufft.coefficients(masses, (moved - span.start) / span.period, modes) * kept
        return Law(step(i)(c[None])[0], forward)

    # Any law will do to start from, since the last date gives it no weight.
    flat = xp.zeros((transition.nodes, modes), complex) + (xp.arange(modes) == 0)
    start = varying_like(Law(flat, xp.zeros_like(span.period)), (task, span))
    c, forward = for_loop(back, schedule.count, start)
    return Law(transition.today(c[None])[0], forward)


def put_on(c: Any, span: Span, z: Any) -> Any:
    """E[(1 − exp(ξ − z))⁺], by integrating each mode of the density from the start up to z."""
    xp, d = namespace(c, z), z - span.start
    within = xp.clip(d, 0, span.period)
    wave = xp.arange(len(c)) > 0
    iu = 1j * xp.where(wave, frequencies(span, len(c)), 1)
    of_cash, of_share = (xp.where(wave, c / x, 0) for x in (iu, 1 + iu))
    at_z = periodic.values(of_share / iu, within / span.period)
    at_start = 2 * (xp.exp(-within) * of_share.real.sum() - of_cash.real.sum())
    series = (within + xp.expm1(-within) + at_z + at_start) / span.period
    return xp.where(d <= 0, 0, xp.where(d < span.period, series, -xp.expm1(-xp.maximum(z, 0))))
