"""Whether the end of a search is a fit worth using. It takes no further prices."""

import numpy as np
from jax import Array

from jaxcos.calibration.doubts import NAMED, Cause, Doubt
from jaxcos.calibration.outliers import find_outliers, smallest
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.space import Space
from jaxcos.calibration.starts import is_remote
from jaxcos.calibration.targets import Targets
from jaxcos.numerics.arrays import namespace

# Weighted RMSE over the mean vol. A model that fits this closely vouches for odd quotes.
_EXACT, _CLOSE, _POOR = 1e-5, 0.01, 0.3


def diagnose(
    problem: Problem, residuals: Array, vector: Array, usual: Array, undetermined: Array
) -> Doubt:
    """The first cause that applies. `usual` holds an ordinary size for each entry of `vector`."""
    xp, targets = namespace(residuals), problem.targets
    used = targets.weight > 0
    residuals = xp.where(used, residuals, 0)
    squares = targets.weight * residuals**2
    misfit = xp.sqrt(squares.sum()) / xp.sum(targets.weight * targets.vol)

    # An exact fit has arrived, however far out, unless the value itself is absurd.
    remote = is_remote(problem.space, vector, usual)
    ran = remote & ((undetermined & (misfit > _EXACT)) | (xp.abs(vector) > 1e4 * usual))
    growth = xp.where(ran, xp.abs(vector) / usual, 0)
    suspects, harm = find_outliers(targets, residuals)
    # A loss of the user's may discount wild quotes, and errors that were asked for are no fault.
    plain = not callable(problem.loss)
    unhindered = plain and problem.prior is None and len(vector) >= 3

    percent, days, far = _wrong_units(targets, xp.where(ran.any(), np.inf, misfit))
    tests = {
        Cause.VOL_UNIT: (percent, targets.vol),
        Cause.MATURITY_UNIT: (days, targets.maturity),
        Cause.FAR_STRIKES: (far, xp.abs(targets.z)),
        Cause.OUTLIER: ((harm > 0).any() & (ran.any() | plain), squares),
        Cause.RUNAWAY: (ran.any(), squares),
        Cause.POOR: ((misfit > _POOR) & unhindered, squares),
    }
    cause, extreme = xp.zeros((), "int32"), squares
    for each, (holds, measure) in reversed(tests.items()):
        cause, extreme = xp.where(holds, each.value, cause), xp.where(holds, measure, extreme)

    outlier, runaway = cause == Cause.OUTLIER.value, cause == Cause.RUNAWAY.value
    places = xp.argmax(xp.where(used, extreme, -1))
    places = xp.where(outlier, suspects[smallest(-harm, NAMED)], places)
    quotes = xp.stack([x[places] for x in (targets.strike, targets.maturity, targets.vol)], 1)
    places = xp.where(runaway, _parameter_places(problem.space, growth), places)
    total = xp.where(outlier, (harm > 0).sum(), xp.where(runaway, ran.sum(), cause > 0))
    named = xp.arange(NAMED) < total
    return Doubt(
        cause.astype("int32"),
        total.astype("int32"),
        xp.where(named, places, 0).astype("int32"),
        xp.where((named & ~runaway)[:, None], quotes, 0),
    )


def _wrong_units(targets: Targets, misfit: Array) -> tuple[Array, Array, Array]:
    """Whether vols, maturities or strikes are absurd, or odd and borne out by no close fit."""
    xp, (z, maturity, vol, weight) = namespace(misfit), targets[:4]
    root, used, troubled = xp.sqrt(maturity), weight > 0, ~(misfit < _CLOSE)

    kinds = xp.stack([vol > 8, (vol > 3) & (vol * root > 2), xp.abs(z) > 8 * vol * root])
    huge, high, far = xp.where(kinds, weight, 0).sum(axis=1)
    percent = (huge > 0.2) | (troubled & (high > 0.5))
    # In real years, the slope of vol√T by ln(K/F) is about 0.3, and past 1.25 it is an arbitrage.
    first, last = xp.where(used, maturity, np.inf).min(), xp.where(used, maturity, 0).max()
    steep = (first > 0.2) & (last > 2)
    if xp is not np or steep:
        steep &= _smile_slope(targets) > 0.6
    days = (last > 100) | (troubled & ((last > 50) | steep))
    return percent, days, ~(misfit < _EXACT) & (far > 0.5)


def _smile_slope(targets: Targets) -> Array:
    """The size of the mean slope of vol√T by ln(K/F), clipped so that a wild vol cannot set it."""
    xp, (z, maturity, vol, weight) = namespace(targets.z, targets.vol), targets[:4]
    order = xp.lexsort((z, maturity, weight == 0))
    z, maturity, vol, weight = (x[order] for x in (z, maturity, vol, weight))
    run = xp.diff(z)
    pair = (xp.diff(maturity) == 0) & (run != 0)
    slope = xp.diff(vol) * xp.sqrt(maturity[1:]) / xp.where(pair, run, 1)
    both = xp.where(pair, xp.minimum(weight[1:], weight[:-1]), 0)
    return xp.abs(xp.sum(both * xp.clip(slope, -1.5, 1.5))) / xp.maximum(both.sum(), 1e-30)


def _parameter_places(space: Space, growth: Array) -> Array:
    """Where the entries that grew most lie among all of the model's parameters."""
    xp, free = namespace(growth), space.split(growth)
    parts = [free[n] if n in free else np.zeros(np.shape(space.held[n])) for n in space.names]
    flat = xp.concatenate([*(xp.ravel(part) for part in parts), np.zeros(NAMED)])
    return smallest(-flat, NAMED)
