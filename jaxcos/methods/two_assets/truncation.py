"""The rectangle in (t, z) to which the series truncates a component's density.

The coordinates t and z, their frequencies u and v, and the slope β are defined in `coordinates`.

The search starts from a very wide interval in each coordinate. An iteration computes both marginal
distribution functions by a short Fourier series with Gaussian smoothing, and shrinks each interval
to its tail quantiles. The smoothing is a fixed share of the interval, so the next iteration sees
finer detail. This needs φ at real frequencies only, so no moment need be finite or known.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.component import ComponentTask
from jaxcos.methods.two_assets.coordinates import T_AXIS, Z_AXIS, cf_arguments
from jaxcos.methods.two_assets.faults import NORMALISATION_POINTS, guarded_log_cf
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, float_type
from jaxcos.numerics.fusion import computed_once
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import varying_like
from jaxcos.numerics.types import IntArray

# The search starts from ± this log return, which is beyond any ratio that float64 can hold.
_FIRST_HALF_WIDTH = 1024.0
# The harmonics of the series for a marginal distribution. More would shrink an interval faster, at
# the cost of more values of φ in each iteration.
_HARMONICS = np.arange(1, 65)
# Smoothing multiplies harmonic k by exp(−(k/8)²/2), which is about 1e-14 at the last one. It is a
# convolution with a normal density whose standard deviation is 1/(16π), or 2%, of the period.
_SMOOTHING_HARMONIC = 8
# The period exceeds the interval at each end by this share of its width, or about three of those
# standard deviations, so that little of the smoothed mass wraps round.
_PADDING = 0.075
# Where the distribution functions are evaluated, as fractions of the period. The spacing is well
# under one standard deviation of the smoothing.
_POSITIONS = np.arange(129) / 128
# The search goes on while an interval shrinks to less than this share of its width. A smaller gain
# is not worth another iteration.
_WORTHWHILE_SHRINKAGE = 0.7
# A safeguard. A point mass shrinks its interval about threefold in each iteration, and so needs
# about this many to get from the first width to rounding.
_MAX_ITERATIONS = 32
# Each of the four sides may cut off a hundredth of the tolerance. Under exponential tails the width
# grows only with the logarithm of that mass, so a small share costs little.
_TOL_PER_TAIL_MASS = 100
# A distribution function is rounded to a few machine epsilons, so no smaller mass can be located.
_MIN_TAIL_EPSILONS = 4
# Negative masses of up to this many machine epsilons are put down to the rounding of the series.
# Anything more is noise in φ, and the tail mass is raised to a multiple of it, so that the noise is
# not taken for a tail. Both numbers are empirical.
_ROUNDING_EPSILONS = 16
_NOISE_MARGIN = 100
# At a small frequency u, −ln|φ| is about u²/2 times the variance. A smaller u would make that more
# nearly exact, but would lose more of it to rounding.
_VARIANCE_FREQUENCY = 1 / 16
# If t has less than this share of the variance of ln(C/A), β is set to 0. That keeps |β| below
# about 300, since a steep shear would magnify the rounding of t.
_MIN_VARIANCE_SHARE = 1e-5

#: No interval is narrowed below this many machine epsilons, since its ends are rounded.
MIN_WIDTH_EPSILONS = 100


class TruncationRange(NamedTuple):
    """The rectangle that holds the density. `low`, `median` and `high` each hold t, then z."""

    beta: Array
    low: Array
    median: Array
    high: Array
    #: An estimate of the mass outside, plus the amount by which φ misses its normalisation.
    error: Array


class _Search(NamedTuple):
    truncation: TruncationRange  # Until the search ends, its error leaves out the mass outside.
    tail_mass: Array  # The mass that may lie beyond each side.
    iteration: IntArray
    unfinished: Array


class _Samples(NamedTuple):
    """What one iteration learns from φ."""

    log_cf: Array  # ln φ of t and of z, at each one's harmonics.
    beta: Array
    normalisation_error: Array


class _Quantiles(NamedTuple):
    """Positions in the smoothed distributions of t and z, as fractions of each one's period."""

    low: Array
    median: Array
    high: Array
    noise: Array  # The largest negative mass between two positions, which can only be an error.


def find_truncation_range(model: TwoAssetModel, task: ComponentTask) -> TruncationRange:
    """The slope β, and a rectangle outside which the mass is a small share of the tolerance."""
    half_width = jnp.full(2, _FIRST_HALF_WIDTH, float_type())
    zero = jnp.zeros(())
    widest = TruncationRange(
        beta=zero, low=-half_width, median=0 * half_width, high=half_width, error=zero
    )
    tail_mass = jnp.maximum(task.tol / _TOL_PER_TAIL_MASS, _MIN_TAIL_EPSILONS * epsilon())
    start = _Search(widest, tail_mass, iteration=0, unfinished=jnp.isfinite(task.tol))
    end = lax.while_loop(
        lambda search: search.unfinished,
        lambda search: _shrink(model, task, search),
        varying_like(start, (model, task)),
    )
    found = end.truncation
    # If a side never moved, the mass beyond it is unknown. The error is then the largest payoff, 1.
    all_sides_moved = ((found.low > widest.low) & (found.high < widest.high)).all()
    mass_outside = 4 * end.tail_mass
    return found._replace(error=jnp.where(all_sides_moved, found.error + mass_outside, 1))


def _shrink(model: TwoAssetModel, task: ComponentTask, search: _Search) -> _Search:
    """One iteration of the search. The first only finds β and the noise in φ."""
    old = search.truncation
    is_first = search.iteration == 0
    old_width = old.high - old.low
    origin = old.low - _PADDING * old_width
    period = (1 + 2 * _PADDING) * old_width
    frequencies = (2 * math.pi / period)[:, None] * _HARMONICS.astype(float_type())
    samples = _sample_cf(model, task, old.beta, frequencies)
    phi = computed_once(el.exp(samples.log_cf - 1j * frequencies * origin[:, None]))
    quantiles = _smoothed_quantiles(phi, search.tail_mass)

    above_noise = _NOISE_MARGIN * (quantiles.noise - _ROUNDING_EPSILONS * epsilon())
    tail_mass = jnp.where(is_first, jnp.fmax(search.tail_mass, above_noise), search.tail_mass)

    def updated(old_point: Array, fraction: Array) -> Array:
        point = origin + period * fraction
        is_usable = ~is_first & jnp.isfinite(point)
        return jnp.where(is_usable, jnp.clip(point, old.low, old.high), old_point)

    new = TruncationRange(
        beta=samples.beta,
        low=updated(old.low, quantiles.low),
        median=updated(old.median, quantiles.median),
        high=updated(old.high, quantiles.high),
        error=samples.normalisation_error,
    )
    width = new.high - new.low
    has_shrunk = width < _WORTHWHILE_SHRINKAGE * old_width
    may_shrink_more = has_shrunk & (width > MIN_WIDTH_EPSILONS * epsilon())
    unfinished = is_first | (may_shrink_more.any() & (search.iteration < _MAX_ITERATIONS))
    return _Search(new, tail_mass, search.iteration + 1, unfinished)


def _sample_cf(
    model: TwoAssetModel, task: ComponentTask, beta: Array, frequencies: Array
) -> _Samples:
    """Evaluate φ at the `frequencies` of t and z, and at the points that give β and its own error.

    The three sets of points share one call of `log_cf`, which compiles sooner than three calls.
    """
    zeros = jnp.zeros_like(frequencies[T_AXIS])
    u = jnp.append(frequencies[T_AXIS], zeros)
    v = jnp.append(zeros, frequencies[Z_AXIS])
    for_marginals = cf_arguments(task, beta, u, v)
    # With β = 0, z is y = ln(C/A). These three points give the variances of t, y and t + y.
    small_u, small_v = _VARIANCE_FREQUENCY * jnp.array([[1.0, 0, 1], [0, 1, 1]])
    for_variances = cf_arguments(task, 0.0, small_u, small_v)

    by_asset = zip(for_marginals, for_variances, jnp.array(NORMALISATION_POINTS), strict=True)
    arguments = (computed_once(jnp.concatenate(points)) for points in by_asset)
    log_cf = computed_once(guarded_log_cf(model, arguments, task.maturity))
    marginals_end = len(u)
    variances_end = marginals_end + len(small_u)

    # The three variances share a constant factor, which cancels in β.
    variance_t, variance_y, variance_of_sum = -log_cf[marginals_end:variances_end].real
    covariance = 0.5 * (variance_of_sum - variance_t - variance_y)
    t_varies = variance_t > _MIN_VARIANCE_SHARE * jnp.abs(variance_y) + epsilon() ** 2
    return _Samples(
        log_cf=log_cf[:marginals_end].reshape(frequencies.shape),
        beta=jnp.where(t_varies, covariance / variance_t, 0),
        normalisation_error=jnp.abs(log_cf[variances_end:]).sum(),
    )


def _smoothed_quantiles(phi: Array, tail_mass: Array) -> _Quantiles:
    """The medians of t and z after smoothing, and the points that have `tail_mass` beyond them.

    `phi` has a row for each coordinate, with its φ at the harmonics, about the start of its period.
    """
    # The density's Fourier series, integrated term by term, gives the distribution function.
    angle = 2 * math.pi * _HARMONICS[:, None] * _POSITIONS
    smoothing = np.exp(-0.5 * (_HARMONICS / _SMOOTHING_HARMONIC) ** 2)
    amplitude = (smoothing / (math.pi * _HARMONICS))[:, None]
    basis = np.concatenate([amplitude * np.sin(angle), amplitude * (1 - np.cos(angle))])
    positions = _POSITIONS.astype(float_type())
    periodic_part = dot(jnp.hstack([phi.real, phi.imag]), basis.astype(float_type()))
    mass_below = positions + periodic_part
    mass_above = (1 - positions) - periodic_part

    # Each end is one step outside the outermost position whose tail is not known to be small. Noise
    # of either sign, and NaN, can thus only widen the interval.
    step = positions[1]
    return _Quantiles(
        low=jnp.where(jnp.abs(mass_below) <= tail_mass, 1, positions).min(axis=1) - step,
        median=jnp.where(mass_below < 0.5, positions, 0).max(axis=1),
        high=jnp.where(jnp.abs(mass_above) <= tail_mass, 0, positions).max(axis=1) + step,
        noise=-jnp.diff(mass_below).min(),
    )
