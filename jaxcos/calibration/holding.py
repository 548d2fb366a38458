"""Whether to hold undetermined parameters, and which of the `trials` to accept.

The free fit is followed by trials, each a search with some parameters held, until one is close to
the free fit and determines all that it leaves free.

`xp` is `numpy` for concrete values and `jax.numpy` for traced ones, and `unit_cost` is as in
`descent`.
"""

from typing import NamedTuple

from jaxcos.calibration.descent import SearchResult, convergence_tolerance
from jaxcos.calibration.diagnosis import has_diverged, is_exact
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.starts import Starts, is_oversized
from jaxcos.calibration.status import Status
from jaxcos.calibration.trials import Assessment, Trial, propose_trial
from jaxcos.calibration.uncertainty import estimate_uncertainty
from jaxcos.numerics.arrays import namespace, tree_where
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# A trial is close to the free fit if it adds at most 0.1 vol points to the RMSE, which is about
# the spread of a liquid option. It may add no more than this many times that RMSE, plus a
# negligible amount, so that precise quotes keep a precise fit.
_CLOSE = 1e-3
_CLOSE_MULTIPLE = 2
# If no trial is close and the free fit failed, one that adds 0.15 points is still of more use.
_TOLERABLE = 1.5e-3
# If the ordinary values add a whole point to the RMSE of a surface, its quotes ask for extreme
# ones, and the runaway is reported. In a single smile, one parameter can stand in for another, so
# there a large error may only show that the trial held the wrong one.
_EXCESSIVE = 1e-2
# A change in the RMSE of 0.01 points, a tenth of what a close trial may add, is of no account.
_NEGLIGIBLE = 1e-4
# This many trials can take three parameters from their ordinary values to their largest.
_MAX_TRIALS = 13


class Holding(NamedTuple):
    """The next trial, and the outcome of those so far."""

    has_trial: BoolArray
    trial: Trial
    trials_run: IntArray  # By the time that `next_trial` is next called.
    accepted: SearchResult  # It holds no parameter until a trial is accepted.
    is_close: BoolArray  # Whether the accepted trial is close to the free fit.

    @classmethod
    def none(cls, empty: SearchResult) -> "Holding":
        """The state before any trial, from the `empty` result of a search."""
        coordinates = empty.coordinates
        false = coordinates.is_held.any()  # An empty result holds nothing.
        trial = Trial(coordinates.start, coordinates.is_held)
        return cls(false, trial, trials_run=empty.steps, accepted=empty, is_close=false)


def may_need_holding(
    problem: Problem, free: SearchResult, typical_size: FloatArray, unit_cost: FloatArray
) -> BoolArray:
    """A quick test that spares a surface with an ordinary minimum the work of `next_trial`."""
    cost, reduction = free.best.cost, free.best.predicted_reduction
    gain = _as_vol(cost, unit_cost) - _as_vol(cost - reduction, unit_cost)
    is_suspect = (free.status != Status.CONVERGED.value) | _has_one_expiry(problem)
    is_suspect |= is_oversized(problem.space, free.best.vector, typical_size).any()
    # A search that was cut short far from a minimum is no measure for the trials.
    return is_suspect & (gain < _NEGLIGIBLE)


def next_trial(
    problem: Problem,
    starts: Starts,
    unit_cost: FloatArray,
    free: SearchResult,
    latest: SearchResult,
    old: Holding,
) -> Holding:
    """Judge the `latest` trial and plan the next. Before the first, `latest` is the `free` fit."""
    xp, typical_size = namespace(free.best.point), starts.typical_size
    uncertainty = estimate_uncertainty(problem, free.coordinates, free.best, typical_size)
    diverged = has_diverged(problem, free.best, typical_size, uncertainty.undetermined)
    is_short = free.status != Status.CONVERGED.value
    is_exact_fit = is_exact(problem.targets, free.best.vols)
    is_exact_fit |= _as_vol(free.best.cost, unit_cost) <= convergence_tolerance().vol
    has_failed = diverged.any() | (is_short & ~is_exact_fit)

    added_error, is_close = _compare(problem, unit_cost, free, latest)
    uncertainty = estimate_uncertainty(problem, latest.coordinates, latest.best, typical_size)
    # A parameter that runs off may seem determined once others are held. So a trial may have an
    # oversized one only where the free fit has too, and determines it.
    is_large_in_free_fit = is_oversized(problem.space, free.best.vector, typical_size) & ~diverged
    runs_off = is_oversized(problem.space, latest.best.vector, typical_size) & ~is_large_in_free_fit
    runs_off |= has_diverged(problem, latest.best, typical_size, uncertainty.undetermined)
    is_usable = (old.trials_run > 0) & (latest.status == Status.CONVERGED.value) & ~runs_off.any()
    is_tolerable = added_error <= _TOLERABLE
    is_accepted = is_usable & (is_close | (is_tolerable & has_failed & ~old.is_close))

    # A minimum on a surface, or an exact one, stands even if it has undetermined parameters. One
    # smile leaves so much open that any other minimum of it is arbitrary.
    is_excessive = (old.trials_run == 1) & (added_error > _EXCESSIVE)
    is_wanted = xp.where(
        _has_one_expiry(problem), has_failed | is_short | ~is_exact_fit, has_failed & ~is_excessive
    )
    assessment = Assessment(uncertainty, runs_off, is_usable, is_close, is_tolerable)
    trial = propose_trial(problem, starts, free.best, latest, assessment)
    # A new start for the free parameters makes a new trial only if the last start was invalid.
    matters = trial.is_held | ~xp.isfinite(latest.best.cost)
    has_moved = matters & (trial.start != latest.coordinates.start)
    is_new = (has_moved | (trial.is_held != latest.coordinates.is_held)).any()
    return Holding(
        has_trial=is_wanted & is_new & (old.trials_run < _MAX_TRIALS),
        trial=trial,
        trials_run=old.trials_run + 1,
        accepted=tree_where(is_accepted, latest, old.accepted),
        is_close=old.is_close | (is_accepted & is_close),
    )


def _compare(
    problem: Problem, unit_cost: FloatArray, free: SearchResult, trial: SearchResult
) -> tuple[FloatArray, BoolArray]:
    """What `trial` adds to the weighted RMSE of the `free` fit, and whether it is close to it.

    Quotes of little weight hardly show in the cost, so a close trial must keep the unweighted RMSE
    too.
    """
    xp, targets = namespace(free.best.point), problem.targets
    count = (targets.weight > 0).sum(dtype=targets.vol.dtype)

    def rmses(found: SearchResult) -> FloatArray:
        unweighted = xp.sqrt(xp.sum(targets.residuals(found.best.vols) ** 2) / count)
        return xp.stack([_as_vol(found.best.cost, unit_cost), unweighted])

    before = rmses(free)
    added = rmses(trial) - before
    allowed = xp.minimum(_CLOSE_MULTIPLE * before + _NEGLIGIBLE, _CLOSE)
    return added[0], (added <= allowed).all()


def _has_one_expiry(problem: Problem) -> BoolArray:
    first, last = problem.targets.maturity_range()
    return first == last


def _as_vol(cost: FloatArray, unit_cost: FloatArray) -> FloatArray:
    """The error in every vol that has this `cost`. Under the default loss, the weighted RMSE."""
    xp = namespace(cost, unit_cost)
    return xp.sqrt(xp.maximum(cost, 0) / unit_cost)
