"""The loop over the starts, and over the trials with held parameters that `holding` plans.

The primary starts come first, and then any trials. If fallback starts are still needed, they follow
with trials of their own.

The same code runs as a Python loop on concrete values, where `xp` is `numpy`, and as a compiled
loop on traced ones, where `xp` is `jax.numpy`. `unit_cost` is as in `descent`.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.calibration.descent import SearchResult, convergence_tolerance, minimise
from jaxcos.calibration.holding import Holding, may_need_holding, next_trial
from jaxcos.calibration.optimizers import Optimizer
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.starts import Starts, is_oversized
from jaxcos.calibration.status import Status
from jaxcos.calibration.uncertainty import has_no_effect
from jaxcos.numerics.arrays import namespace, tree_where
from jaxcos.numerics.loops import apply_if_any, varying_like, while_loop
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# Two starts whose costs differ by less than this share have found the same minimum.
_SAME_COST = 1e-4
# A fallback start replaces a converged fit from the caller's own start only if it lowers the cost
# by this share, so that parameters do not jump between minima of equal merit.
_CLEAR_GAIN = 0.01
# Two values are near if they differ by at most this many times the smaller. `trials` moves a held
# value by factors of 3, so this allows for one such move more today than in the fit of yesterday.
_NEAR = 2.5


class StepLimit(NamedTuple):
    max_steps: IntArray  # For each start.
    # Whether the caller chose the limit or the optimiser. Running out of steps is then no sign of
    # a bad start.
    set_by_caller: BoolArray


class Minima(NamedTuple):
    free: SearchResult  # The best with no parameter held.
    held: SearchResult  # The one to use in its place, if this holds any parameter.
    steps: IntArray  # Over all starts and trials.


class _Multistart(NamedTuple):
    """The state of the loop over the starts."""

    next_start: IntArray
    has_next_start: BoolArray
    free: SearchResult  # The best from the starts so far.
    holding: Holding
    steps: IntArray


def search(optimizer: Optimizer, problem: Problem, starts: Starts, limit: StepLimit) -> Minima:
    """The best results from any of `starts`. The loops nest, so the pricer is compiled once."""
    xp, typical_size = namespace(starts.vectors), starts.typical_size
    start_count = len(starts.vectors)
    unit_cost = problem.unit_cost()
    empty = SearchResult.empty(problem, starts.vectors[0])

    def try_next(old: _Multistart) -> _Multistart:
        index, is_trial = old.next_start, old.holding.has_trial
        next_vector = starts.vectors[xp.minimum(index, start_count - 1)]
        vector = xp.where(is_trial, old.holding.trial.start, next_vector)
        # Under `vmap` this body runs for every fit, as long as any one is unfinished.
        max_steps = xp.where(is_unfinished(old), limit.max_steps, 0)
        new = minimise(
            optimizer,
            problem,
            vector,
            old.holding.trial.is_held,
            typical_size,
            unit_cost,
            max_steps,
        )
        is_better = ~is_trial & _is_better(new, old.free, index >= starts.primary_count)
        free = tree_where(is_better, new, old.free)
        index = xp.where(is_trial, index, index + 1)
        has_next = has_start(index, free)

        def plan(holding: Holding) -> Holding:
            latest = tree_where(is_trial, new, free)
            return next_trial(problem, starts, unit_cost, free, latest, holding)

        is_due = (index == starts.primary_count) | ~has_next
        if xp is not np or is_due:
            is_due &= may_need_holding(problem, free, typical_size, unit_cost)
        holding = apply_if_any(is_due, plan, old.holding)
        has_next &= ~holding.has_trial
        if xp is not np or holding.is_close:
            has_next &= ~_confirms_start(holding, free, starts)
        holding = tree_where(has_next, Holding.none(empty), holding)
        return _Multistart(index, has_next, free, holding, old.steps + new.steps)

    def has_start(index: IntArray, free: SearchResult) -> BoolArray:
        # No other start can improve on an exact fit.
        is_exact = free.best.cost <= convergence_tolerance().vol ** 2 * unit_cost
        is_left, is_primary = (index < start_count) & ~is_exact, index < starts.primary_count
        if xp is np and (is_primary or not is_left):
            return is_left
        needs_fallback = _needs_fallback(problem, free, typical_size, unit_cost, limit)
        return is_left & (is_primary | needs_fallback)

    def is_unfinished(state: _Multistart) -> BoolArray:
        return state.has_next_start | state.holding.has_trial

    first = _Multistart(empty.steps, xp.asarray(True), empty, Holding.none(empty), empty.steps)
    last = while_loop(is_unfinished, try_next, varying_like(first, (problem, starts, limit)))
    return Minima(last.free, last.holding.accepted, last.steps)


def _is_better(new: SearchResult, old: SearchResult, is_fallback: BoolArray) -> BoolArray:
    """Whether `new` should replace `old`. Between equal costs, the one that converged wins."""
    xp = namespace(new.best.cost, old.best.cost)
    old_converged = old.status == Status.CONVERGED.value
    new_converged = new.status == Status.CONVERGED.value
    margin = xp.where(old_converged, -_SAME_COST, _SAME_COST)
    margin = xp.where(new_converged == old_converged, 0, margin)
    margin = xp.where(is_fallback & old_converged, -_CLEAR_GAIN, margin)
    return new.best.cost < (1 + margin) * old.best.cost


def _confirms_start(holding: Holding, free: SearchResult, starts: Starts) -> BoolArray:
    """Whether a trial came back near the caller's start, as it does from yesterday's held fit.

    That start was then a good one, and fallback starts would only run off as it did.
    """
    xp, start, held = namespace(starts.vectors), starts.vectors[0], holding.accepted.best
    size = xp.maximum(xp.minimum(abs(start), abs(held.vector)), starts.typical_size)
    is_near = (abs(held.vector - start) <= _NEAR * size).all()
    # A trial that beats the free search shows that the search missed the minimum.
    return holding.is_close & is_near & (held.cost >= (1 - _CLEAR_GAIN) * free.best.cost)


def _needs_fallback(
    problem: Problem,
    found: SearchResult,
    typical_size: FloatArray,
    unit_cost: FloatArray,
    limit: StepLimit,
) -> BoolArray:
    """Whether a search failed, diverged, or left a parameter with no effect, as θ is at κ = 0."""
    no_effect = has_no_effect(found.best, typical_size, unit_cost)
    is_degenerate = (no_effect | is_oversized(problem.space, found.best.vector, typical_size)).any()
    was_cut_short = (found.status == Status.OUT_OF_STEPS.value) & limit.set_by_caller
    return ((found.status != Status.CONVERGED.value) | is_degenerate) & ~was_cut_short
