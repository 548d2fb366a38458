"""The recursion on the distribution of ξ, and the put on exp ξ.

ξ is the logarithm of the sum of the remaining fixings, over its expectation. Its distribution is
held as the Fourier coefficients cⱼ = E[exp(−iuⱼ(ξ − start))], with uⱼ = 2πj/period. A step
multiplies these by φ. A fixing moves the probability mass at each point of an even grid, and a
non-uniform FFT then gives the new coefficients.

A fixing only contracts the distribution, so a mode of the result depends on no higher mode before
it. The modes need only resolve the density of the whole mean, however sharp that of one step is.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.methods.asian.truncation import TruncationRange
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.task import PathTask
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics import nufft, periodic
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.loops import for_loop, varying_like
from jaxcos.numerics.types import ComplexArray, FloatArray, IntArray


class SumDistribution(NamedTuple):
    """The distribution of a sum of fixings, which is spot × `forward` × exp ξ."""

    c: ComplexArray  #: The Fourier coefficients of the density of ξ.
    forward: FloatArray  #: The sum of the fixings' forwards, for a spot of 1.


def distribution_of_sum(
    transition: Transition,
    task: PathTask,
    schedule: Schedule,
    truncation: TruncationRange,
    spectral_filter: FloatArray,
) -> SumDistribution:
    """Return the distribution of the sum of the fixings after today.

    `transition` must be that of the modes exp(−iuy), with no rates. After each fixing the modes are
    multiplied by `spectral_filter`.
    """
    xp, modes = namespace(truncation.period), len(spectral_filter)
    start, period = truncation.start, truncation.period
    step = transition.along(schedule)
    elapsed = task.elapsed_or_zero
    points = 2 * modes  # The fewest that hold every mode of a real function.
    expm1_xi = xp.expm1(start + period * (xp.arange(points) / points))
    # exp ξ − 1 can round to −1, where `log1p` is infinite.
    just_above_minus_one = np.finfo(expm1_xi.dtype).epsneg - 1

    def back_one_date(steps_done: IntArray, later: SumDistribution) -> SumDistribution:
        i = schedule.count - 1 - steps_done
        date = schedule.time(i + 1)
        # A fixing today is known, so the solver takes it off the strike instead.
        is_after_today = date > 0
        forward = later.forward + is_after_today * xp.exp(task.market.log_growth(elapsed, date))
        # The fixing moves the mass at ξ to ln(1 − w + w exp ξ).
        w = later.forward / forward
        moved = xp.log1p(xp.maximum(w * expm1_xi, just_above_minus_one))
        masses = xp.fft.irfft(later.c, points)
        c = nufft.coefficients(masses, (moved - start) / period, modes) * spectral_filter
        return SumDistribution(step(i)(c[None])[0], forward)

    # Any distribution will do to start from, since w is 0 on the last date.
    uniform = xp.zeros((transition.nodes, modes), complex) + (xp.arange(modes) == 0)
    no_fixings = varying_like(SumDistribution(uniform, xp.zeros_like(period)), (task, truncation))
    all_fixings = for_loop(back_one_date, schedule.count, no_fixings)
    return SumDistribution(transition.today(all_fixings.c[None])[0], all_fixings.forward)


def expected_put(c: ComplexArray, truncation: TruncationRange, z: FloatArray) -> FloatArray:
    """Return E[(1 − exp(ξ − z))⁺] for each log-strike z, where `c` describes the density of ξ.

    With d = z − start, each mode of the density is integrated against the payoff from 0 to d:

        ∫ (1 − e^(s − d)) e^(ius) ds = e^(iud)/(iu(1 + iu)) + e^(−d)/(1 + iu) − 1/(iu).

    For the constant mode the integral is d + e^(−d) − 1.
    """
    xp, period = namespace(c, z), truncation.period
    distance = z - truncation.start
    d = xp.clip(distance, 0, period)
    oscillates = xp.arange(len(c)) > 0
    iu = 1j * xp.where(oscillates, truncation.frequencies(len(c)), 1)
    of_strike = xp.where(oscillates, c / iu, 0)
    of_asset = xp.where(oscillates, c / (1 + iu), 0)
    from_upper_limit = periodic.values(of_asset / iu, d / period)
    # The factor 2 adds the modes of negative frequency, which are the complex conjugates.
    from_lower_limit = 2 * (xp.exp(-d) * of_asset.real.sum() - of_strike.real.sum())
    within_range = (d + xp.expm1(-d) + from_upper_limit + from_lower_limit) / period
    # A strike above the whole range is always in the money, and E[exp ξ] = 1.
    above_range = -xp.expm1(-xp.maximum(z, 0))
    return xp.where(distance <= 0, 0, xp.where(distance < period, within_range, above_range))
