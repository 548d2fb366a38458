"""Quotes that are out of line with their neighbours, and that distort a fit.

Residuals alone cannot identify an outlier, since a fit bends towards it and then misses all the
other quotes. So each of the worst fitted quotes, a candidate, is compared with a Theil–Sen line
through the log vols of its neighbours against z = ln(K/F). Its deviation is the line's log vol less
its own. `xp` is `numpy` for concrete values and `jax.numpy` for traced ones.

The thresholds are empirical. Each trades outliers that pass against noisy or sharply curved smiles
that are reported by mistake.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxcos.calibration.targets import Targets
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# Traced code needs fixed shapes, so this many candidates are examined, each against this many
# neighbours: enough for a median to resist a second outlier, and few enough to lie near a line.
_CANDIDATES = 16
_NEIGHBOURS = 6
# The two members of every pair of neighbours.
_FIRST, _SECOND = np.array([*itertools.combinations(range(_NEIGHBOURS), 2)]).T

# A candidate has at least this share of the sum of squares, and this error relative to its vol.
_MIN_SHARE_OF_COST = 0.01
_MIN_RELATIVE_ERROR = 0.02
# The lowest vol is always a candidate if it is under this share of the mean vol.
_LOW_VOL = 0.6

# An outlier deviates by more than the first of these. In a sparse smile, whose curvature is not
# known, it must deviate by more than the second.
_MIN_DEVIATION = 0.15
_MIN_SPARSE_DEVIATION = 0.5
# A smile is sparse at a quote that has fewer neighbours than this.
_ENOUGH_NEIGHBOURS = 5
# The threshold rises by this many times the neighbours' median distance from their line.
_SCATTER_MULTIPLE = 5
# The threshold is at least this many times the fit's mean relative error, up to the cap, which
# keeps the errors that an outlier itself causes from hiding it.
_NOISE_MULTIPLE = 8
_NOISE_CAP = 0.35
# This is about ln 2: the distance of a vol that is twice or half its neighbour's.
_FACTOR_OF_TWO = 0.7
# The model does not follow a deviation if its residual keeps at least this share of it.
_MIN_UNEXPLAINED = 0.2
# A quote is at the end of a smile if it has at least this many neighbours, all on one side.
_NEIGHBOURS_AT_AN_END = 4

# Outliers are reported if their squared deviations are at least this share of the sum of squares,
# and if their weighted RMS is at least this share of the mean vol.
_MIN_SHARE_OF_OUTLIERS = 0.25
_HARMLESS = 0.01
# One quote among hundreds adds to the cost, but has little leverage on the parameters. A quote
# counts fully from a weight of 1/20, in proportion below that, and never for less than a tenth.
_LEVERAGE_PER_WEIGHT = 20
_MIN_LEVERAGE = 0.1

# A finite stand-in for infinity, above every real distance, score or log vol.
# Infinity itself would give NaN where a median multiplies it by a weight of 0.
_HUGE = 1e6


class Outliers(NamedTuple):
    indices: IntArray  # The candidates' positions among the quotes.
    impact: FloatArray  # Each one's weight × (line's vol − own vol)², or 0 if it is no outlier.


def find_outliers(targets: Targets, residuals: FloatArray) -> Outliers:
    """The quotes that distort the fit whose errors in vol are `residuals`."""
    xp = namespace(residuals)
    squares = targets.weight * residuals**2
    sum_of_squares = squares.sum()
    mean_vol = xp.sum(targets.weight * targets.vol)
    harmless_square = (_HARMLESS * mean_vol) ** 2

    is_costly = squares > _MIN_SHARE_OF_COST * sum_of_squares
    is_missed = xp.abs(residuals) > _MIN_RELATIVE_ERROR * targets.vol
    # A model can end its smile at a vol that is far too low, and leave no residual there.
    vols = xp.where(targets.weight > 0, targets.vol, np.inf)
    is_lowest = (vols == vols.min()) & (vols < _LOW_VOL * mean_vol)
    score = xp.where(is_costly & is_missed, squares, 0)
    score = xp.where(is_lowest & (sum_of_squares > harmless_square), _HUGE, score)
    indices = indices_of_smallest(-score, _CANDIDATES)

    is_candidate = score[indices] > 0
    if xp is np:
        # The candidates come first, and a concrete call examines only those. Often there are none.
        impact, count = np.zeros(_CANDIDATES, squares.dtype), int(is_candidate.sum())
        if count:
            impact[:count] = _impact(targets, residuals, indices[:count])
    else:
        impact = xp.where(is_candidate, _impact(targets, residuals, indices), 0)

    leverage = xp.clip(_LEVERAGE_PER_WEIGHT * targets.weight[indices], _MIN_LEVERAGE, 1)
    explains_cost = impact.sum() > _MIN_SHARE_OF_OUTLIERS * sum_of_squares
    moves_fit = xp.sum(impact * leverage) > harmless_square
    return Outliers(indices, xp.where(explains_cost & moves_fit, impact, 0))


def indices_of_smallest(values: FloatArray, count: int) -> IntArray:
    """The indices of the `count` least `values` on the last axis, the least first."""
    if namespace(values) is not np:
        _, indices = lax.top_k(-values, count)
        return indices
    unordered = np.argpartition(values, count - 1)[..., :count]
    order = np.argsort(np.take_along_axis(values, unordered, -1), kind="stable")
    return np.take_along_axis(unordered, order, -1)


def _impact(targets: Targets, residuals: FloatArray, indices: IntArray) -> FloatArray:
    """`Outliers.impact` for the quotes at `indices`. Arrays have a row for each of those."""
    xp, vol = namespace(residuals), targets.vol[indices]
    neighbours, exists = _neighbours(targets, indices)
    count = exists.sum(axis=1)
    # The neighbours' positions, relative to the candidate.
    dz = targets.z[neighbours] - targets.z[indices][:, None]
    log_ratio = xp.log(targets.vol[neighbours] / vol[:, None])

    # The line has the median of the slopes between pairs, and then the median of the intercepts.
    pair_dz = dz[:, _SECOND] - dz[:, _FIRST]
    is_pair = exists[:, _FIRST] & exists[:, _SECOND] & (pair_dz != 0)
    pair_rise = log_ratio[:, _SECOND] - log_ratio[:, _FIRST]
    slope = _median(pair_rise / xp.where(is_pair, pair_dz, 1), is_pair)
    intercepts = log_ratio - slope[:, None] * dz
    # Medians that are taken in one stack compile to one sort.
    medians = _median(xp.stack([intercepts, dz, residuals[neighbours]]), exists)
    deviation, centre, neighbours_residual = medians
    distances = xp.stack([intercepts - deviation[:, None], dz - centre[:, None]])
    scatter, half_width = _median(xp.abs(distances), exists)

    # A smile's curvature shows as scatter about the line, and the line's error from it grows as the
    # square of the distance from the neighbours' centre. `extrapolation` is that distance in units
    # of their width, and 1 among them. The floor on the width is for neighbours of one strike.
    extrapolation = xp.maximum(xp.abs(centre) / xp.maximum(2 * half_width, 1e-6), 1)
    threshold = xp.where(count < _ENOUGH_NEIGHBOURS, _MIN_SPARSE_DEVIATION, _MIN_DEVIATION)
    threshold = threshold + _SCATTER_MULTIPLE * scatter * extrapolation**2
    noise = xp.sum(targets.weight * xp.abs(residuals) / targets.vol)
    threshold = xp.maximum(threshold, xp.minimum(_NOISE_MULTIPLE * noise, _NOISE_CAP))
    # Only an outlier is twice or half the vol of every neighbour, however much they scatter.
    least_log_ratio = xp.where(exists, xp.sign(deviation)[:, None] * log_ratio, _HUGE).min(axis=1)
    is_isolated = least_log_ratio > _FACTOR_OF_TWO * extrapolation
    is_off_line = (xp.abs(deviation) > threshold) | is_isolated

    # A deviation that the model follows is part of the smile. A model that stayed on the line would
    # have a residual of `gap` beyond the neighbours' own. The cap keeps the exponential finite.
    gap = vol * xp.expm1(xp.minimum(deviation, 10))
    excess_residual = xp.sign(gap) * (residuals[indices] - neighbours_residual)
    least_excess = xp.maximum(
        _MIN_UNEXPLAINED * xp.abs(gap), _MIN_DEVIATION * xp.minimum(vol, vol + gap)
    )
    # At the end of a smile a model can follow a vol that is far too low, so that proves nothing.
    is_one_sided = xp.abs(xp.where(exists, xp.sign(dz), 0).sum(axis=1)) == count
    is_at_end = is_one_sided & (count >= _NEIGHBOURS_AT_AN_END)
    drops_at_end = is_at_end & (deviation > _MIN_SPARSE_DEVIATION)
    is_unexplained = (excess_residual > least_excess) | drops_at_end

    has_line = count >= 2
    return xp.where(has_line & is_off_line & is_unexplained, targets.weight[indices] * gap**2, 0)


def _neighbours(targets: Targets, indices: IntArray) -> tuple[IntArray, BoolArray]:
    """The quotes nearest to each of `indices`, and a mask that is false where there are too few.

    They are of the same expiry, unless it lacks the two other quotes that a line needs.
    """
    xp = namespace(indices)
    is_other = (targets.weight > 0)[None] & (xp.arange(len(targets.z))[None] != indices[:, None])
    log_maturity = xp.log(targets.maturity)
    maturity_distance = xp.abs(log_maturity[None] - log_maturity[indices][:, None])
    same_expiry = is_other & (maturity_distance == 0)
    usable = xp.where(same_expiry.sum(axis=1, keepdims=True) >= 2, same_expiry, is_other)
    distance = xp.abs(targets.z[None] - targets.z[indices][:, None]) + maturity_distance
    nearest = indices_of_smallest(xp.where(usable, distance, _HUGE), _NEIGHBOURS)
    return nearest, xp.take_along_axis(usable, nearest, 1)


def _median(values: FloatArray, mask: BoolArray) -> FloatArray:
    """The median on the last axis of the values where `mask` is true, or 0 if it is nowhere."""
    xp, count = namespace(values), mask.sum(axis=-1, keepdims=True)
    ordered = xp.sort(xp.where(mask, values, _HUGE))
    # Each of the two middle ranks has half of the weight. For an odd count they are one rank.
    rank = xp.arange(values.shape[-1])
    weight = xp.where(rank == (count - 1) // 2, 0.5, 0) + xp.where(rank == count // 2, 0.5, 0)
    return xp.sum(xp.where(count > 0, weight, 0) * ordered, axis=-1, dtype=values.dtype)
