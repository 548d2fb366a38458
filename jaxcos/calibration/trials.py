"""Which parameters the next trial holds, and at what values.

1. Parameters are chosen one at a time, the least determined first, until the rest are determined.
   This is backward elimination on the Jacobian, and prices nothing.
2. They are held at their ordinary values: the prior's, or else the model's guess for the quotes.
3. If that costs accuracy, the held parameter that costs most moves towards its value in the free
   fit, though never so far as to be oversized.

`xp` is `numpy` for concrete values and `jax.numpy` for traced ones.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.calibration.descent import SearchResult
from jaxcos.calibration.problem import Evaluation, Problem
from jaxcos.calibration.starts import OVERSIZED, Starts, is_oversized
from jaxcos.calibration.uncertainty import (
    Uncertainty,
    has_no_effect,
    parameter_errors,
    parameter_sizes,
)
from jaxcos.numerics.arrays import namespace, tree_where
from jaxcos.numerics.loops import while_loop
from jaxcos.numerics.types import BoolArray, FloatArray

# A held value moves by this factor. A smaller one would end nearer the ordinary value, but each
# move costs a search.
_FACTOR = 3
# A held value stays within this many times its typical size, which is just short of oversized.
_LARGEST = 0.99 * OVERSIZED
# A held value moves only if that promises to remove this share of the cost of holding.
_MIN_SHARE_OF_GAIN = 0.1


class Trial(NamedTuple):
    start: FloatArray  # It includes the held values.
    is_held: BoolArray


class Assessment(NamedTuple):
    """How the latest search ended, as measured against the free fit."""

    uncertainty: Uncertainty
    runs_off: BoolArray  # For each parameter.
    is_usable: BoolArray  # Whether it was a trial, and converged with no parameter running off.
    is_close: BoolArray
    is_tolerable: BoolArray


def propose_trial(
    problem: Problem, starts: Starts, free: Evaluation, latest: SearchResult, assessment: Assessment
) -> Trial:
    """The trial to follow `latest`. If nothing is left to try, it holds the same values."""
    uncertainty, runs_off, is_usable, is_close, is_tolerable = assessment
    xp, vector, was_held = namespace(free.vector), latest.best.vector, latest.coordinates.is_held
    ordinary = _ordinary_values(problem, starts, free.vector)
    sizes = parameter_sizes(problem.space, ordinary)

    # A trial that is tolerable but not close first has its values moved, and holds no more.
    more = _least_determined(problem, latest, sizes, uncertainty.at_bound, runs_off)
    more &= is_close | ~is_usable | ~is_tolerable
    # If a trial fits badly and yet leaves a parameter undetermined, it held the wrong one, as when
    # v0 and θ together fix the level and κ is left without effect. The two change places.
    sensitivity = xp.where(was_held, abs(latest.best.gradient) * sizes, 0)
    is_released = _is_largest(sensitivity) & more.any() & ~is_tolerable

    is_too_far = is_oversized(problem.space, free.vector, starts.typical_size)
    largest = xp.where(is_too_far, _LARGEST * starts.typical_size, np.inf)
    goal = xp.clip(free.vector, -largest, largest)
    must_move = ~is_tolerable | has_no_effect(latest.best, sizes, problem.unit_cost())
    moved = _move_costliest(latest, free.cost, goal, sizes, must_move)
    moved = xp.where(is_close | is_released.any(), vector, moved)

    # The free parameters go on from where they are, unless that is arbitrary.
    is_reset = more | (~was_held & (uncertainty.undetermined | runs_off))
    trial = Trial(xp.where(is_reset, ordinary, moved), (was_held & ~is_released) | more)
    # With a new held value they may make an invalid model, and then they all start afresh.
    retry = Trial(xp.where(was_held, latest.coordinates.start, ordinary), was_held)
    return tree_where(xp.isfinite(latest.best.cost), trial, retry)


def _ordinary_values(problem: Problem, starts: Starts, vector: FloatArray) -> FloatArray:
    """The values at which to hold parameters whose free fit is `vector`."""
    xp, rows, typical_size = namespace(vector), starts.ordinary, starts.typical_size
    # The nearest guess is taken, so that a model's fast and slow factors keep their roles. The
    # logarithm keeps a parameter that has diverged from deciding alone.
    distances = xp.log1p(abs(rows - vector[None]) / typical_size[None]).sum(axis=1)
    guess = rows[xp.argmin(distances)]
    if problem.prior is None:
        return guess
    prior = problem.space.vector(problem.prior)
    is_usable = (problem.prior_weight > 0) & ~is_oversized(problem.space, prior, typical_size)
    return xp.where(is_usable, prior, guess)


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
        is_worst = _is_largest(xp.where(is_candidate, error / unit, 0))
        return chosen | is_worst, is_worst.any()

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
    least_gain = _MIN_SHARE_OF_GAIN * xp.maximum(trial.best.cost - free_cost, 0)
    # A held parameter can lose its effect, as θ does if κ falls to 0, and the gradient then shows
    # nothing. Then, of those that `must_move`, the one furthest from its goal does.
    distance = xp.where(trial.coordinates.is_held, abs(goal - vector) / ordinary_sizes, 0)
    merit = xp.where(gain.max() > least_gain, gain, xp.where(must_move, distance, 0))

    reach = (_FACTOR - 1) * xp.maximum(abs(vector), ordinary_sizes)
    shrinks = (goal * vector >= 0) & (_FACTOR * abs(goal) < abs(vector))
    nearer = xp.where(shrinks, vector / _FACTOR, xp.clip(goal, vector - reach, vector + reach))
    return xp.where(_is_largest(merit), nearer, vector)


def _is_largest(values: FloatArray) -> BoolArray:
    """A mask of the one largest of `values`, or of none if that is not positive."""
    xp = namespace(values)
    return (xp.arange(len(values)) == xp.argmax(values)) & (values > 0)
