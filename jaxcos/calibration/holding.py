"""Which undetermined parameters to hold, and at what values.

The free fit is followed by trials, each a search with some parameters held.

1. Parameters are chosen one at a time, the least determined first, until the rest are determined.
   This is backward elimination on the Jacobian, and prices nothing.
2. They are held at their ordinary values, which are the model's own guess for the quotes.
3. If that costs accuracy, the held parameter that costs most moves towards its value in the free
   fit, though never so far as to be oversized.

The steps repeat until a trial is close to the free fit and determines all that it leaves free.
`xp` is `numpy` for concrete values and `jax.numpy` for traced ones, and `unit_cost` is as in
`descent`.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.calibration.descent import SearchResult, convergence_tolerance
from jaxcos.calibration.diagnosis import has_diverged, is_exact
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.starts import OVERSIZED, Starts, is_oversized
from jaxcos.calibration.status import Status
from jaxcos.calibration.uncertainty import (
    estimate_uncertainty,
    has_no_effect,
    parameter_errors,
    parameter_sizes,
)
from jaxcos.numerics.arrays import namespace, tree_where
from jaxcos.numerics.loops import while_loop
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# A trial is close to the free fit if it adds at most 0.1 vol points to the RMSE, which is within
# the spread of a liquid option, and at most this many times that RMSE, so that precise quotes keep
# a precise fit.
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
# A held value moves by this factor. A smaller one would end nearer the ordinary value, but each
# move costs a search.
_FACTOR = 3
# A held value stays within this many times its typical size, which is just short of oversized.
_LARGEST = 0.99 * OVERSIZED
# A held value moves only if that promises to remove this share of the cost of holding.
_LEAST_SHARE_OF_GAIN = 0.1
# This many trials can take three parameters from their ordinary values to their largest.
_MAX_TRIALS = 13


class Holding(NamedTuple):
    """The next trial, and the outcome of those so far."""

    has_trial: BoolArray
    start: FloatArray  # The next trial's start, which includes the held values.
    is_held: BoolArray
    trials: IntArray
    accepted: SearchResult  # It holds no parameter until a trial is accepted.
    is_close: BoolArray  # Whether the accepted trial is close to the free fit.

    @classmethod
    def none(cls, empty: SearchResult) -> "Holding":
        """The state before any trial, from the `empty` result of a search."""
        coordinates = empty.coordinates
        no = coordinates.is_held.any()
        return cls(no, coordinates.start, coordinates.is_held, empty.steps, empty, no)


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
    vector, is_first = latest.best.vector, old.trials == 0
    before, now = (
        estimate_uncertainty(problem, found.coordinates, found.best, typical_size)
        for found in (free, latest)
    )
    diverged = has_diverged(problem, free.best, typical_size, before.undetermined)
    has_failed = (free.status != Status.CONVERGED.value) | diverged.any()
    # A parameter that runs off may seem determined once others are held. So a trial may have an
    # oversized one only where the free fit has too, and determines it.
    is_meant = is_oversized(problem.space, free.best.vector, typical_size) & ~diverged
    runs_off = is_oversized(problem.space, vector, typical_size) & ~is_meant
    runs_off |= has_diverged(problem, latest.best, typical_size, now.undetermined)

    added_error, is_close = _compare(problem, unit_cost, free, latest)
    is_tolerable = added_error <= _TOLERABLE
    is_usable = ~is_first & (latest.status == Status.CONVERGED.value) & ~runs_off.any()
    is_accepted = is_usable & (is_close | (is_tolerable & has_failed & ~old.is_close))

    # A minimum on a surface, or an exact one, stands even if it has undetermined parameters. One
    # smile leaves so much open that any other minimum of it is arbitrary.
    is_exact_fit = is_exact(problem.targets, free.best.vols)
    is_exact_fit |= _as_vol(free.best.cost, unit_cost) <= convergence_tolerance().vol
    is_excessive = (old.trials == 1) & (added_error > _EXCESSIVE)
    goes_on = xp.where(
        _has_one_expiry(problem), has_failed | ~is_exact_fit, has_failed & ~is_excessive
    )
    goes_on &= xp.isfinite(latest.best.cost) & (old.trials < _MAX_TRIALS)

    ordinary = _nearest_row(starts.ordinary, free.best.vector, typical_size)
    sizes = parameter_sizes(problem.space, ordinary)
    more = _least_determined(problem, latest, sizes, now.at_bound, runs_off)
    more &= is_close | ~is_usable
    largest = xp.where(diverged, _LARGEST * typical_size, np.inf)
    goal = xp.clip(free.best.vector, -largest, largest)
    must_move = ~is_tolerable | has_no_effect(latest.best, sizes, unit_cost)
    moved = _move_costliest(latest, free.best.cost, goal, sizes, must_move)
    moved = xp.where(is_close, vector, moved)
    # The free parameters go on from where they are, unless that is arbitrary.
    is_reset = more | (~old.is_held & (now.undetermined | runs_off))
    return Holding(
        has_trial=goes_on & (more | (moved != vector)).any(),
        start=xp.where(is_reset, ordinary, moved),
        is_held=old.is_held | more,
        trials=old.trials + 1,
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


def _least_determined(
    problem: Problem,
    found: SearchResult,
    ordinary_sizes: FloatArray,
    at_bound: BoolArray,
    runs_off: BoolArray,
) -> BoolArray:
    """The further parameters to hold so that the rest are determined at `found`."""
    xp, vector = namespace(ordinary_sizes), found.best.vector
    sizes = xp.maximum(parameter_sizes(problem.space, vector), ordinary_sizes)
    # A parameter that has shrunk to a bound at 0, as v0 can, is no more ordinary than one that has
    # diverged, so it may be held. Any other stays on its bound.
    has_vanished = abs(vector) * OVERSIZED < ordinary_sizes
    is_fixed = found.coordinates.is_held | (at_bound & ~has_vanished)
    # To hold a share of Feller's interval would not hold its parameter.
    is_eligible = ~is_fixed & ~problem.space.is_share()
    # Where parameters have run off, their own sizes are no measure by which to rank the errors.
    unit = xp.where(runs_off.any(), ordinary_sizes, sizes)

    def choose_next(state: tuple[BoolArray, BoolArray]) -> tuple[BoolArray, BoolArray]:
        chosen, _ = state
        _, error = parameter_errors(problem, found.coordinates, found.best, is_fixed | chosen)
        # Parameters can run off together, as κ and σ do, and to hold one may stop the rest. So to
        # have run off is a reason only for the first choice.
        is_candidate = is_eligible & ~chosen & ((error > sizes) | (runs_off & ~chosen.any()))
        worst = xp.argmax(xp.where(is_candidate, error / unit, -1))
        return chosen | (is_candidate & (xp.arange(len(vector)) == worst)), is_candidate.any()

    first = is_eligible & False, is_eligible.any()
    chosen, _ = while_loop(lambda state: state[1], choose_next, first)
    return chosen


def _move_costliest(
    trial: SearchResult,
    free_cost: FloatArray,
    goal: FloatArray,
    ordinary_sizes: FloatArray,
    must_move: BoolArray,
) -> FloatArray:
    """The parameters of `trial`, with one of the held values moved towards its `goal`."""
    xp, vector = namespace(goal), trial.best.vector
    # At a minimum, the gradient by a held parameter is that of the cost with the others refitted.
    gain = xp.where(trial.coordinates.is_held, trial.best.gradient * (vector - goal), 0)
    least_gain = _LEAST_SHARE_OF_GAIN * xp.maximum(trial.best.cost - free_cost, 0)
    # A held parameter can lose its effect, as θ does if κ falls to 0, and the gradient then shows
    # nothing. Then, of those that `must_move`, the one furthest from its goal does.
    distance = xp.where(trial.coordinates.is_held, abs(goal - vector) / ordinary_sizes, 0)
    merit = xp.where(gain.max() > least_gain, gain, xp.where(must_move, distance, 0))
    moves = (xp.arange(len(vector)) == xp.argmax(merit)) & (merit > 0)

    reach = (_FACTOR - 1) * xp.maximum(abs(vector), ordinary_sizes)
    shrinks = (goal * vector >= 0) & (_FACTOR * abs(goal) < abs(vector))
    nearer = xp.where(shrinks, vector / _FACTOR, xp.clip(goal, vector - reach, vector + reach))
    return xp.where(moves, nearer, vector)


def _nearest_row(rows: FloatArray, vector: FloatArray, typical_size: FloatArray) -> FloatArray:
    """The guess most like `vector`, so that a model's fast and slow factors keep their roles."""
    xp = namespace(rows)
    # The logarithm keeps a parameter that has diverged from deciding alone.
    distances = xp.log1p(abs(rows - vector[None]) / typical_size[None]).sum(axis=1)
    return rows[xp.argmin(distances)]


def _has_one_expiry(problem: Problem) -> BoolArray:
    maturity, used = problem.targets.maturity, problem.targets.weight > 0
    xp = namespace(maturity, used)
    return xp.where(used, maturity, np.inf).min() == xp.where(used, maturity, 0).max()


def _as_vol(cost: FloatArray, unit_cost: FloatArray) -> FloatArray:
    """The error in every vol that has this `cost`. Under the default loss, the weighted RMSE."""
    xp = namespace(cost, unit_cost)
    return xp.sqrt(xp.maximum(cost, 0) / unit_cost)
