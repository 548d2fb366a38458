"""The loop that drives every optimiser, from each start in turn.

The same text runs as Python loops on concrete values, where `xp` is `numpy`, and as compiled loops
on traced ones, where `xp` is `jax.numpy`. `unit_cost` is the cost of an error h in every vol, over
h², so that thresholds can be stated in vol under any loss.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.marquardt import Marquardt, cost_resolution
from jaxcos.calibration.optimizers import Optimizer, patience
from jaxcos.calibration.problem import Evaluation, Linearisation, Problem
from jaxcos.calibration.starts import Starts, is_oversized
from jaxcos.calibration.status import Status
from jaxcos.numerics.arrays import epsilon, namespace, single_precision, tree_where
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import varying_like, while_loop
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray, PyTree

# The cost is flat near a minimum, so it converges before the parameters do. A search that has
# converged goes on to refine them, but for no more than this many steps that gain next to nothing.
_REFINING_STEPS = 6
# A point has not moved if no coordinate has changed by more than this many rounding errors.
_LEAST_MOVE = 16
# A search that runs out of steps is reported as stalled if it has not moved for this many.
_LONG_PAUSE = 100
# A parameter has no effect if a change of its typical size moves the vols by under 0.01 points.
_NO_EFFECT = 1e-4
# Two starts whose costs differ by less than this share have found the same minimum.
_SAME_COST = 1e-4
# A fallback start replaces a converged fit from the caller's own start only if it lowers the cost
# by this share, so that parameters do not jump between minima of equal merit.
_CLEAR_GAIN = 0.01


class StepLimit(NamedTuple):
    max_steps: IntArray  # For each start.
    # Whether the caller chose the limit or the optimiser. Running out of steps is then no sign of
    # a bad start.
    set_by_caller: BoolArray


class SearchResult(NamedTuple):
    best: Evaluation
    scale: FloatArray  # The scale of the coordinates in which `best.point` lies.
    status: IntArray
    steps: IntArray  # Over all starts.


class _Tolerance(NamedTuple):
    """How much a further step may still lower the cost."""

    relative: float  # A share of the cost.
    vol: float  # Plus the cost of this error in every vol, for a fit whose cost tends to 0.

    def allowed(self, cost: FloatArray, unit_cost: FloatArray) -> FloatArray:
        return self.relative * cost + self.vol**2 * unit_cost

    def is_met(self, at: Evaluation, unit_cost: FloatArray) -> BoolArray:
        return (at.cost < np.inf) & (at.predicted_reduction <= self.allowed(at.cost, unit_cost))


def _convergence_tolerance() -> _Tolerance:
    """What counts as converged. It lies above the noise that the pricer leaves in the cost."""
    return _Tolerance(1e-3, 1e-4) if single_precision() else _Tolerance(1e-6, 1e-7)


def _stopping_tolerance() -> _Tolerance:
    """What is not worth another step. Its relative part is the square of that for convergence."""
    return _Tolerance(1e-6, 1e-6) if single_precision() else _Tolerance(1e-12, 1e-10)


class _Multistart(NamedTuple):
    """The state of the loop over the starts."""

    next_start: IntArray
    result: SearchResult  # The best from the starts so far.


class _Iterate(NamedTuple):
    """The state of the loop over the steps from one start."""

    point: FloatArray  # The next point to evaluate.
    optimizer_state: PyTree
    best: Evaluation
    steps: IntArray
    refining_steps: IntArray  # The steps in a row that were converged and gained next to nothing.
    paused_steps: IntArray  # The steps since the point last moved.
    is_stopped: BoolArray  # Whether further steps are pointless.


def search(
    optimizer: Optimizer, problem: Problem, starts: Starts, limit: StepLimit
) -> SearchResult:
    """The best result from any of `starts`. The loops nest, so the pricer is compiled once."""
    xp = namespace(starts.vectors)
    start_count, size = starts.vectors.shape
    unit_cost = problem.unit_cost()
    low, high = problem.space.box()
    inputs = (problem, starts, limit)

    zero = xp.zeros((), "int32")
    nan_vector = xp.full(size, xp.nan, starts.vectors.dtype)
    infinity = xp.full((), xp.inf, starts.vectors.dtype)
    nothing_yet = Evaluation(
        point=nan_vector,
        cost=infinity,
        gradient=nan_vector,
        gauss_newton=xp.outer(nan_vector, nan_vector),
        predicted_reduction=infinity,
        vols=xp.nan * problem.targets.vol,
        is_accurate=xp.asarray(False),
    )

    def try_next_start(state: _Multistart) -> _Multistart:
        index, old = state
        vector = starts.vectors[index]
        coordinates = Coordinates.around(vector, low, high)
        point = coordinates.point(vector)
        # No other start can improve on an exact fit.
        is_needless = old.best.cost <= _convergence_tolerance().vol ** 2 * unit_cost
        if xp is not np:
            # Under `vmap` this body runs for every fit, as long as any one has a start left.
            is_needless |= ~has_next_start(state)
        first = _Iterate(
            point=point,
            optimizer_state=_call_optimizer(_init, optimizer, point),
            best=nothing_yet,
            steps=zero,
            refining_steps=zero,
            paused_steps=zero,
            is_stopped=is_needless,
        )
        first = varying_like(first, inputs)
        last = _minimise(optimizer, problem, coordinates, unit_cost, limit.max_steps, first)
        new = SearchResult(last.best, coordinates.scale, _status(last, unit_cost), last.steps)
        better = tree_where(_is_better(new, old, index >= starts.primary_count), new, old)
        return _Multistart(index + 1, better._replace(steps=old.steps + new.steps))

    def has_next_start(state: _Multistart) -> BoolArray:
        index, result = state
        is_left, is_primary = index < start_count, index < starts.primary_count
        if xp is np and (is_primary or not is_left):
            return is_left
        needs_fallback = _needs_fallback(problem, result, starts.typical_size, unit_cost, limit)
        return is_left & (is_primary | needs_fallback)

    no_result = SearchResult(nothing_yet, nan_vector, zero + Status.NO_START.value, zero)
    initial = _Multistart(zero, varying_like(no_result, inputs))
    return while_loop(has_next_start, try_next_start, initial).result


def _is_better(new: SearchResult, old: SearchResult, is_fallback: BoolArray) -> BoolArray:
    """Whether `new` should replace `old`. Between equal costs, the one that converged wins."""
    xp = namespace(new.best.cost, old.best.cost)
    old_converged = old.status == Status.CONVERGED.value
    new_converged = new.status == Status.CONVERGED.value
    margin = xp.where(old_converged, -_SAME_COST, _SAME_COST)
    margin = xp.where(new_converged == old_converged, 0, margin)
    margin = xp.where(is_fallback & old_converged, -_CLEAR_GAIN, margin)
    return new.best.cost < (1 + margin) * old.best.cost


def _needs_fallback(
    problem: Problem,
    found: SearchResult,
    typical_size: FloatArray,
    unit_cost: FloatArray,
    limit: StepLimit,
) -> BoolArray:
    """Whether a search failed, diverged, or left a parameter with no effect, as θ is at κ = 0."""
    xp, space = namespace(typical_size), problem.space
    vector = Coordinates(*space.box(), found.scale).values(found.best.point)
    squared_effect = xp.diagonal(found.best.gauss_newton) * typical_size**2
    has_no_effect = squared_effect < 2 * unit_cost * _NO_EFFECT**2
    is_degenerate = (has_no_effect | is_oversized(space, vector, typical_size)).any()
    was_cut_short = (found.status == Status.OUT_OF_STEPS.value) & limit.set_by_caller
    return ((found.status != Status.CONVERGED.value) | is_degenerate) & ~was_cut_short


def _minimise(
    optimizer: Optimizer,
    problem: Problem,
    coordinates: Coordinates,
    unit_cost: FloatArray,
    max_steps: IntArray,
    first: _Iterate,
) -> _Iterate:
    """The state after the last step from one start."""
    xp = namespace(first.point)
    convergence, stopping = _convergence_tolerance(), _stopping_tolerance()
    longest_pause = patience(first.optimizer_state)

    def step(old: _Iterate) -> _Iterate:
        # Under `vmap`, a fit that has finished goes through the steps of the others. Its results
        # are discarded, so its quotes need no prices.
        masked = problem if xp is np else problem.priced_only_if(is_unfinished(old))
        here, linearisation = masked.evaluate(coordinates, old.point)
        # Of two costs that the pricer cannot tell apart, the point nearer the minimum is better.
        resolution = cost_resolution(linearisation.errors.dtype) * here.cost
        is_tied = xp.abs(here.cost - old.best.cost) < resolution
        is_nearer = here.predicted_reduction < old.best.predicted_reduction
        best = tree_where(xp.where(is_tied, is_nearer, here.cost < old.best.cost), here, old.best)

        arguments = (old.optimizer_state, masked, coordinates, here.cost, linearisation)
        update, state = _call_optimizer(_update, optimizer, old.point, *arguments)
        # Whatever the optimiser, a step into a region with no prices is halved and tried again.
        is_finite = xp.isfinite(here.cost)
        point = xp.where(is_finite, old.point + update, 0.5 * (old.point + best.point))
        state = tree_where(is_finite, state, old.optimizer_state)

        gained_little = old.best.cost - best.cost <= convergence.allowed(old.best.cost, unit_cost)
        is_refining = convergence.is_met(best, unit_cost) & gained_little
        is_paused = xp.abs(point - old.point).max() <= _LEAST_MOVE * epsilon()
        paused_steps = xp.where(is_paused, old.paused_steps + 1, 0)
        return _Iterate(
            point=point,
            optimizer_state=state,
            best=best,
            steps=old.steps + 1,
            refining_steps=xp.where(is_refining, old.refining_steps + 1, 0),
            paused_steps=paused_steps,
            is_stopped=(paused_steps >= longest_pause) | ~xp.isfinite(point).all(),
        )

    def is_unfinished(state: _Iterate) -> BoolArray:
        is_done = stopping.is_met(state.best, unit_cost) | (state.refining_steps >= _REFINING_STEPS)
        return ~is_done & ~state.is_stopped & (state.steps < max_steps)

    return while_loop(is_unfinished, step, first)


def _status(last: _Iterate, unit_cost: FloatArray) -> IntArray:
    """The number of the `Status` with which the steps from one start ended."""
    xp = namespace(last.point)
    has_stalled = last.is_stopped | (last.paused_steps >= _LONG_PAUSE)
    if_short = xp.where(has_stalled, Status.STALLED.value, Status.OUT_OF_STEPS.value)
    if_at_minimum = xp.where(last.best.is_accurate, Status.CONVERGED.value, Status.INACCURATE.value)
    at_minimum = _convergence_tolerance().is_met(last.best, unit_cost)
    return xp.where(at_minimum, if_at_minimum, if_short).astype("int32")


def _call_optimizer(
    function: Callable[..., PyTree], optimizer: Optimizer, point: FloatArray, *arguments: PyTree
) -> PyTree:
    """`function(optimizer, point, *arguments)`, for `_init` or `_update`.

    Optax is written in JAX. So where the search runs in NumPy, an optax step is compiled as one
    program, and its results are brought back to NumPy.
    """
    if isinstance(optimizer, Marquardt) or namespace(point) is not np:
        return function(optimizer, point, *arguments)
    return jax.device_get(_compiled(function, optimizer, point, *arguments))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., PyTree], optimizer: Optimizer, *arguments: PyTree) -> PyTree:
    return function(optimizer, *arguments)


def _init(optimizer: Optimizer, point: FloatArray) -> PyTree:
    return optimizer.init(point)


def _update(
    optimizer: Optimizer,
    point: FloatArray,
    state: PyTree,
    problem: Problem,
    coordinates: Coordinates,
    value: FloatArray,
    linearisation: Linearisation,
) -> tuple[FloatArray, PyTree]:
    """The optimiser's change to `point`, and its new state. It is offered all that it may need."""

    # An optax line search passes the extra arguments of `update` on to the cost function, and
    # refuses any that the function does not take. So this one takes two that it does not use.
    def cost(point: FloatArray, residuals: object = None, jacobian: object = None) -> FloatArray:
        value, _ = problem.cost_and_vols(coordinates.values(point))
        return value

    errors, jacobian = linearisation
    gradient = dot(errors, jacobian)
    extras = {"value": value, "grad": gradient, "value_fn": cost}
    return optimizer.update(gradient, state, point, **extras, residuals=errors, jacobian=jacobian)
