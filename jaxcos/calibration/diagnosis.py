"""Whether the end of a search is a fit worth using. The checks price nothing.

The relative RMSE is the weighted RMSE over the mean quoted vol. z is ln(K/F), T the maturity, and
`xp` is `numpy` for concrete values and `jax.numpy` for traced ones. The thresholds are empirical:
a lower one catches more bad input, and risks rejecting the quotes of an extreme market.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.calibration.defects import MAX_NAMED, Defect
from jaxcos.calibration.doubts import Diagnosis
from jaxcos.calibration.outliers import find_outliers, indices_of_smallest
from jaxcos.calibration.problem import Evaluation, Problem
from jaxcos.calibration.space import ParameterSpace
from jaxcos.calibration.starts import is_oversized
from jaxcos.calibration.targets import Targets
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# Relative RMSEs. An exact fit shows that far strikes and large parameters are meant, and a close
# fit shows the same of high vols and long maturities. A fit above the third is reported as poor.
_EXACT_FIT = 1e-5
_CLOSE_FIT = 0.01
_POOR_FIT = 0.3
# A smile has a level, a slope and a curvature. With fewer free parameters, large errors are normal.
_MIN_PARAMETERS_FOR_A_SMILE = 3
# A parameter this many times its typical size has diverged, even if the quotes determine it.
_ABSURD_SIZE = 1e4

# Vols are in percent if this share of the weight is on vols over 800%, however good the fit.
_ABSURD_VOL = 8
_ABSURD_VOL_SHARE = 0.2
# Vols over 300% occur at short maturities, so they count only where vol·√T is large too.
_HIGH_VOL = 3
_HIGH_TOTAL_VOL = 2
# Maturities over the first many years are in another unit, and over the second are suspect.
_ABSURD_MATURITY = 100
_LONG_MATURITY = 50
# The slope of vol·√T by z is about 0.3 in a market, and beyond about 1.25 it is an arbitrage.
# Maturities in months multiply it by √12, and in weeks or days by more.
_STEEP_SLOPE = 0.6
# One pair of quotes counts for no steeper a slope than this, so that no outlier sets the mean.
_SLOPE_CLIP = 1.5
# Counted in months or a shorter unit, a chain's first and last maturities usually exceed these.
_MIN_FIRST_MATURITY = 0.2
_MIN_LAST_MATURITY = 2
# This many standard deviations from the forward, a normal tail holds under 1e-15 of the mass.
_FAR_DEVIATIONS = 8
# High vols and far strikes are a defect only if they have most of the weight.
_MAJORITY = 0.5


class _UnitErrors(NamedTuple):
    vols: BoolArray
    maturities: BoolArray
    strikes: BoolArray


def diagnose(
    problem: Problem,
    free: Evaluation,
    typical_size: FloatArray,
    undetermined: BoolArray,
    can_hold: BoolArray,
) -> Diagnosis:
    """The first defect that the fit has, with the quotes or parameters at fault.

    `free` is the fit with no parameter held, and the next two arguments have an entry for each of
    its parameters. `can_hold` says that a fit with held parameters can replace it, so that a
    divergence is no defect in itself.
    """
    xp, targets, vector = namespace(free.vols), problem.targets, free.vector
    used = targets.weight > 0
    residuals = targets.residuals(free.vols)
    squares = targets.weight * residuals**2
    relative_rmse = _relative_rmse(targets, free.vols)

    diverged = has_diverged(problem, free, typical_size, undetermined)
    any_diverged = diverged.any()
    growth = xp.where(diverged, xp.abs(vector) / typical_size, 0)

    outliers = find_outliers(targets, residuals)
    is_outlier = outliers.impact > 0
    # A user's loss may discount outliers, and both it and a prior may cause large errors by design.
    has_builtin_loss = not callable(problem.loss)
    should_fit_well = (
        has_builtin_loss and problem.prior is None and len(vector) >= _MIN_PARAMETERS_FOR_A_SMILE
    )
    # A close fit with a diverged parameter is no evidence that the units are right.
    wrong_units = _unit_errors(targets, xp.where(any_diverged, np.inf, relative_rmse))

    # A prior determines the parameters that the quotes leave open.
    missing_quotes = len(vector) - used.sum()
    has_no_prior = (problem.prior is None) | (problem.prior_weight == 0)

    # For each defect: whether the fit has it, and a measure that is largest at the quote to name.
    tests = {
        Defect.VOL_UNIT: (wrong_units.vols, targets.vol),
        Defect.MATURITY_UNIT: (wrong_units.maturities, targets.maturity),
        Defect.FAR_STRIKES: (wrong_units.strikes, xp.abs(targets.z)),
        Defect.OUTLIER: (is_outlier.any() & (any_diverged | has_builtin_loss), squares),
        Defect.TOO_FEW_QUOTES: ((missing_quotes > 0) & has_no_prior, squares),
        Defect.RUNAWAY: (any_diverged & ~can_hold, squares),
        Defect.POOR: ((relative_rmse > _POOR_FIT) & should_fit_well, squares),
    }
    cause, severity = xp.zeros((), "int32"), squares
    # The loop runs backwards, so that the first defect found overwrites the later ones.
    for defect, (is_present, measure) in reversed(tests.items()):
        cause = xp.where(is_present, defect.value, cause)
        severity = xp.where(is_present, measure, severity)

    names_outliers = cause == Defect.OUTLIER.value
    names_parameters = cause == Defect.RUNAWAY.value
    worst_quote = xp.argmax(xp.where(used, severity, -1))
    worst_outliers = outliers.indices[indices_of_smallest(-outliers.impact, MAX_NAMED)]
    indices = xp.where(names_outliers, worst_outliers, worst_quote)
    columns = (targets.strike, targets.maturity, targets.vol)
    quotes = xp.stack([column[indices] for column in columns], axis=1)
    indices = xp.where(names_parameters, _largest_parameters(problem.space, growth), indices)

    # Any other defect names one quote, and a fit without a defect none.
    total = xp.where(names_parameters, diverged.sum(), xp.minimum(cause, 1))
    total = xp.where(names_outliers, is_outlier.sum(), total)
    is_count = cause == Defect.TOO_FEW_QUOTES.value
    total = xp.where(is_count, missing_quotes, total)
    is_named = (xp.arange(MAX_NAMED) < total) & ~is_count
    return Diagnosis(
        cause=cause.astype("int32"),
        total=total.astype("int32"),
        places=xp.where(is_named, indices, 0).astype("int32"),
        quotes=xp.where((is_named & ~names_parameters)[:, None], quotes, 0),
    )


def has_diverged(
    problem: Problem, best: Evaluation, typical_size: FloatArray, undetermined: BoolArray
) -> BoolArray:
    """Which parameters ran off towards infinity."""
    # An exact fit is at its optimum, however large a parameter is, unless the size is absurd.
    drifting = undetermined & ~is_exact(problem.targets, best.vols)
    absurd = abs(best.vector) > _ABSURD_SIZE * typical_size
    return is_oversized(problem.space, best.vector, typical_size) & (drifting | absurd)


def is_exact(targets: Targets, vols: FloatArray) -> BoolArray:
    """Whether `vols` match the quotes as only those of the model that made them can."""
    return _relative_rmse(targets, vols) <= _EXACT_FIT


def _relative_rmse(targets: Targets, vols: FloatArray) -> FloatArray:
    squares = targets.weight * targets.residuals(vols) ** 2
    return namespace(squares).sqrt(squares.sum()) / (targets.weight * targets.vol).sum()


def _unit_errors(targets: Targets, relative_rmse: FloatArray) -> _UnitErrors:
    """Which columns seem to be in the wrong unit: absurd, or else unusual and not fitted well."""
    xp = namespace(relative_rmse)
    vol, maturity, weight = targets.vol, targets.maturity, targets.weight
    sqrt_maturity = xp.sqrt(maturity)
    # Written as negations, these two also hold if the RMSE is NaN.
    not_close = ~(relative_rmse < _CLOSE_FIT)
    not_exact = ~(relative_rmse < _EXACT_FIT)

    is_absurd = vol > _ABSURD_VOL
    is_high = (vol > _HIGH_VOL) & (vol * sqrt_maturity > _HIGH_TOTAL_VOL)
    is_far = xp.abs(targets.z) > _FAR_DEVIATIONS * vol * sqrt_maturity
    shares = xp.where(xp.stack([is_absurd, is_high, is_far]), weight, 0).sum(axis=1)
    absurd_share, high_share, far_share = shares

    first, last = targets.maturity_range()
    too_steep = (first > _MIN_FIRST_MATURITY) & (last > _MIN_LAST_MATURITY)
    # The slope takes a sort, which a concrete call skips if the answer is already known.
    if xp is not np or too_steep:
        too_steep &= _smile_slope(targets) > _STEEP_SLOPE
    return _UnitErrors(
        vols=(absurd_share > _ABSURD_VOL_SHARE) | (not_close & (high_share > _MAJORITY)),
        maturities=(last > _ABSURD_MATURITY) | (not_close & ((last > _LONG_MATURITY) | too_steep)),
        strikes=not_exact & (far_share > _MAJORITY),
    )


def _smile_slope(targets: Targets) -> FloatArray:
    """The absolute weighted mean of the slope of vol·√T by z, between neighbouring strikes."""
    xp = namespace(targets.z, targets.vol)
    order = xp.lexsort((targets.z, targets.maturity, targets.weight == 0))
    z, maturity, vol, weight = (column[order] for column in targets.columns)
    dz = xp.diff(z)
    is_pair = (xp.diff(maturity) == 0) & (dz != 0)
    slope = xp.diff(vol) * xp.sqrt(maturity[1:]) / xp.where(is_pair, dz, 1)
    pair_weight = xp.where(is_pair, xp.minimum(weight[1:], weight[:-1]), 0)
    weighted_sum = xp.sum(pair_weight * xp.clip(slope, -_SLOPE_CLIP, _SLOPE_CLIP))
    # The floor makes the slope 0, and not NaN, if no expiry has two strikes.
    return xp.abs(weighted_sum) / xp.maximum(pair_weight.sum(), 1e-30)


def _largest_parameters(space: ParameterSpace, growth: FloatArray) -> IntArray:
    """Where the largest entries of `growth` lie among all parameters, the fixed ones included."""
    xp, free = namespace(growth), space.unflatten(growth)
    parts = [
        free[name] if name in free else np.zeros(np.shape(space.fixed[name]))
        for name in space.names
    ]
    # The zeros at the end give a model with few parameters enough entries to choose from.
    flat = xp.concatenate([*(xp.ravel(part) for part in parts), np.zeros(MAX_NAMED)])
    return indices_of_smallest(-flat, MAX_NAMED)
