"""Quotes that are out of line with their neighbours, and that weigh on a fit.

Residuals alone cannot tell, since a fit bends towards a wild quote and then misses all the rest.
So each of the worst fitted is held against a robust line through the log vols around it.
"""

import itertools
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcos.calibration.targets import Targets
from jaxcos.numerics.arrays import namespace

_SUSPECTS, _NEIGHBOURS = 16, 6
_FIRST, _SECOND = np.array([*itertools.combinations(range(_NEIGHBOURS), 2)]).T
# The least jump in log vol: anywhere, among noisy quotes, and where few show how the smile bends.
_JUMP, _NOISY_JUMP, _BLIND_JUMP = 0.15, 0.35, 0.5
# The least weighted RMS of the jumps, over the mean vol. Below it they do a fit no harm.
_HARMLESS = 0.01
_FAR = 1e6


def find_outliers(targets: Targets, residuals: Array) -> tuple[Array, Array]:
    """The places of a few suspects, and each one's weighted squared jump, or 0 if it is in line."""
    xp, squares = namespace(residuals), targets.weight * residuals**2
    total, mean = squares.sum(), xp.sum(targets.weight * targets.vol)
    suspect = (squares > 0.01 * total) & (xp.abs(residuals) > 0.02 * targets.vol)
    # A model can end its smile at a vol that is far too low, and leave no residual there.
    vols = xp.where(targets.weight > 0, targets.vol, np.inf)
    lowest = (vols == vols.min()) & (vols < 0.6 * mean) & (total > (_HARMLESS * mean) ** 2)
    score = xp.where(lowest, _FAR, xp.where(suspect, squares, 0))
    places = smallest(-score, _SUSPECTS)
    harm = xp.where(score[places] > 0, 1, 0).astype(squares.dtype)
    if xp is not np:
        harm *= _harm(targets, residuals, places)
    elif count := int(harm.sum()):
        harm[:count] = _harm(targets, residuals, places[:count])
    # One quote among hundreds adds to the cost, but has little leverage on the parameters.
    pull = xp.sum(harm * xp.clip(20 * targets.weight[places], 0.1, 1))
    return places, xp.where((harm.sum() > total / 4) & (pull > (_HARMLESS * mean) ** 2), harm, 0)


def _harm(targets: Targets, residuals: Array, places: Array) -> Array:
    xp, vol = namespace(residuals), targets.vol[places]
    near, known = _neighbours(targets, places)
    count, offset = known.sum(axis=1), targets.z[near] - targets.z[places][:, None]
    rise = xp.log(targets.vol[near] / vol[:, None])
    run = offset[:, _SECOND] - offset[:, _FIRST]
    pairs = known[:, _FIRST] & known[:, _SECOND] & (run != 0)
    slope = _median((rise[:, _SECOND] - rise[:, _FIRST]) / xp.where(pairs, run, 1), pairs)
    levelled = rise - slope[:, None] * offset
    around = xp.stack([levelled, offset, residuals[near]])
    jump, centre, usual = middles = _median(around, known)

    # A smile's bend shows as scatter about the line, and tells the more, the further out one goes.
    scatter, width = _median(xp.abs(around - middles[..., None])[:2], known)
    reach = xp.maximum(xp.abs(centre) / xp.maximum(2 * width, 1e-6), 1)
    allowed = xp.where(count < 5, _BLIND_JUMP, _JUMP) + 5 * scatter * reach**2
    noise = xp.sum(targets.weight * xp.abs(residuals) / targets.vol)
    allowed = xp.maximum(allowed, xp.minimum(8 * noise, _NOISY_JUMP))
    # Nothing but a wild quote is twice or half all of its neighbours, however they scatter.
    apart = xp.where(known, xp.sign(jump)[:, None] * rise, _FAR).min(axis=1) > 0.7 * reach

    # A model that follows the jump shows it to be part of the smile.
    gap = vol * xp.expm1(xp.minimum(jump, 10))
    missed = xp.sign(gap) * (residuals[places] - usual)
    unexplained = missed > xp.maximum(0.2 * xp.abs(gap), _JUMP * xp.minimum(vol, vol + gap))
    cliff = (xp.abs(xp.where(known, xp.sign(offset), 0).sum(axis=1)) == count) & (count >= 4)
    unexplained |= cliff & (jump > _BLIND_JUMP)
    wild = (count >= 2) & ((xp.abs(jump) > allowed) | apart) & unexplained
    return xp.where(wild, targets.weight[places] * gap**2, 0)


def smallest(values: Array, count: int) -> Any:
    """The places of the least `values` on the last axis, in rising order."""
    if namespace(values) is not np:
        return lax.top_k(-values, count)[1]
    places = np.argpartition(values, count - 1)[..., :count]
    order = np.argsort(np.take_along_axis(values, places, -1), kind="stable")
    return np.take_along_axis(places, order, -1)


def _neighbours(targets: Targets, places: Array) -> tuple[Array, Array]:
    """The nearest quotes of the same expiry, or of any if that has hardly any; and which exist."""
    xp = namespace(places)
    others = (targets.weight > 0)[None] & (xp.arange(len(targets.z))[None] != places[:, None])
    log_maturity = xp.log(targets.maturity)
    later = xp.abs(log_maturity[None] - log_maturity[places][:, None])
    same = others & (later == 0)
    usable = xp.where(same.sum(axis=1, keepdims=True) >= 2, same, others)
    distance = xp.where(usable, xp.abs(targets.z[None] - targets.z[places][:, None]) + later, _FAR)
    near = smallest(distance, _NEIGHBOURS)
    return near, xp.take_along_axis(usable, near, 1)


def _median(values: Array, known: Array) -> Array:
    """Of the known values on the last axis, or 0. Stacked calls compile fewer kernels."""
    xp, count = namespace(values), known.sum(axis=-1, keepdims=True)
    ordered, rank = xp.sort(xp.where(known, values, _FAR)), xp.arange(values.shape[-1])
    share = 0.5 * (rank == (count - 1) // 2) + 0.5 * (rank == count // 2)
    return xp.sum(xp.where(count > 0, share, 0) * ordered, axis=-1, dtype=values.dtype)
