"""The loop that drives every optimiser from one start.

The same code runs as a Python loop on concrete values, where `xp` is `numpy`, and as a compiled
loop on traced ones, where `xp` is `jax.numpy`. `unit_cost` is the cost of an error h in every vol,
over h², so that thresholds can be stated in vol under any loss.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.diagnosis import has_diverged
from jaxcos.calibration.marquardt import Marquardt, cost_resolution
from jaxcos.calibration.optimizers import Optimizer, patience
from jaxcos.calibration.problem import Evaluation, Linearisation, Problem
from jaxcos.calibration.starts import is_oversized
from jaxcos.calibration.status import Status
from jaxcos.calibration.uncertainty import estimate_uncertainty
from jaxcos.numerics.arrays import epsilon, namespace, single_precision, tree_where
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import apply_if_any, varying_like, while_loop
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray, PyTree

# The cost is flat near a minimum, so it converges before the parameters do. A search that has
# converged goes on to refine them, but for no more than this many steps that gain next to nothing.
_REFINING_STEPS = 6
# A point has not moved if no coordinate has changed by more than this many rounding errors.
_MIN_MOVE = 16
# A search that runs out of steps is reported as stalled if it has not moved for this many.
_LONG_PAUSE = 100
# A diverging parameter would take hundreds of steps to converge. It is followed only until a step
# is predicted to gain less than this share of the cost, which is 0.05% of the RMSE.
_MIN_GAIN_IF_DIVERGED = 1e-3
# By then it must be oversized by this factor. A parameter that is barely oversized can be
# undetermined on the way to a minimum that determines it.
_DIVERGED_MARGIN = 3


class SearchResult(NamedTuple):
    best: Evaluation
    coordinates: Coordinates  # Those in which `best.point` lies.
    status: IntArray
    steps: IntArray

    @classmethod
    def empty(cls, problem: Problem, start: FloatArray) -> "SearchResult":
        """The result before any step, which every finite cost improves on."""
        xp = namespace(start)
        nan_vector = xp.full(start.shape, xp.nan, start.dtype)
        infinity = xp.full((), xp.inf, start.dtype)
        nothing_yet = Evaluation(
            point=nan_vector,
            vector=nan_vector,
            cost=infinity,
            gradient=nan_vector,
            gauss_newton=xp.outer(nan_vector, nan_vector),
            predicted_reduction=infinity,
            vols=xp.nan * problem.targets.vol,
            is_accurate=xp.asarray(False),
        )
        zero = xp.zeros((), "int32")
        coordinates = Coordinates.around(start, *problem.space.box())
        return cls(nothing_yet, coordinates, zero + Status.NO_START.value, zero)


class _Tolerance(NamedTuple):
    """How much a further step may still lower the cost."""

    relative: float  # A share of the cost.
    vol: float  # Plus the cost of this error in every vol, for a fit whose cost tends to 0.

    def allowed(self, cost: FloatArray, unit_cost: FloatArray) -> FloatArray:
        return self.relative * cost + self.vol**2 * unit_cost

    def is_met(self, at: Evaluation, unit_cost: FloatArray) -> BoolArray:
        return (at.cost < np.inf) & (at.predicted_reduction <= self.allowed(at.cost, unit_cost))


def convergence_tolerance() -> _Tolerance:
    """What counts as converged. It lies above the noise that the pricer leaves in the cost."""
    return _Tolerance(1e-3, 1e-4) if single_precision() else _Tolerance(1e-6, 1e-7)


def _stopping_tolerance() -> _Tolerance:
    """What is not worth another step. Its relative part is the square of that for convergence."""
    return _Tolerance(1e-6, 1e-6) if single_precision() else _Tolerance(1e-12, 1e-10)


class _Iterate(NamedTuple):
    """The state of the loop over the steps from one start."""

    point: FloatArray  # The next point to evaluate.
    optimizer_state: PyTree
    best: Evaluation
    steps: IntArray
    refining_steps: IntArray  # The steps in a row that were converged and gained next to nothing.
    paused_steps: IntArray  # The steps since the point last moved.
    is_stopped: BoolArray  # Whether further steps are pointless.
    has_run_off: BoolArray  # Whether a parameter has diverged, with little left to gain.


def minimise(
    optimizer: Optimizer,
    problem: Problem,
    start: FloatArray,
    is_held: BoolArray,
    typical_size: FloatArray,
    unit_cost: FloatArray,
    max_steps: IntArray,
) -> SearchResult:
    """The result of up to `max_steps` steps from `start`, whose held parameters do not move."""
    xp, empty = namespace(start), SearchResult.empty(problem, start)
    coordinates = empty.coordinates._replace(is_held=is_held)
    first_point, zero = coordinates.point(start), empty.steps
    convergence, stopping = convergence_tolerance(), _stopping_tolerance()
    first = _Iterate(
        point=first_point,
        optimizer_state=_call_optimizer(_init, optimizer, first_point),
        best=empty.best,
        steps=zero,
        refining_steps=zero,
        paused_steps=zero,
        is_stopped=xp.asarray(False),
        has_run_off=xp.asarray(False),
    )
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
        is_paused = xp.abs(point - old.point).max() <= _MIN_MOVE * epsilon()
        paused_steps = xp.where(is_paused, old.paused_steps + 1, 0)
        return _Iterate(
            point=point,
            optimizer_state=state,
            best=best,
            steps=old.steps + 1,
            refining_steps=xp.where(is_refining, old.refining_steps + 1, 0),
            paused_steps=paused_steps,
            is_stopped=(paused_steps >= longest_pause) | ~xp.isfinite(point).all(),
            has_run_off=_has_run_off(problem, coordinates, best, typical_size),
        )

    def is_unfinished(state: _Iterate) -> BoolArray:
        is_done = stopping.is_met(state.best, unit_cost) | (state.refining_steps >= _REFINING_STEPS)
        return ~is_done & ~state.is_stopped & ~state.has_run_off & (state.steps < max_steps)

    first = varying_like(first, (problem, coordinates, typical_size, max_steps))
    last = while_loop(is_unfinished, step, first)
    return SearchResult(last.best, coordinates, _status(last, unit_cost), last.steps)


def _has_run_off(
    problem: Problem, coordinates: Coordinates, best: Evaluation, typical_size: FloatArray
) -> BoolArray:
    """Whether a parameter has diverged, and further steps would gain next to nothing."""
    is_flat = best.predicted_reduction < _MIN_GAIN_IF_DIVERGED * best.cost
    if namespace(is_flat) is np and not is_flat:
        return is_flat

    def has_any_diverged(is_suspect: BoolArray) -> BoolArray:
        undetermined = estimate_uncertainty(problem, coordinates, best, typical_size).undetermined
        diverged = has_diverged(problem, best, typical_size, undetermined)
        return is_suspect & diverged.any()

    # The uncertainty takes a matrix inverse, which a fit of ordinary parameters is spared.
    is_suspect = (
        is_flat & is_oversized(problem.space, best.vector / _DIVERGED_MARGIN, typical_size).any()
    )
    return apply_if_any(is_suspect, has_any_diverged, is_suspect)


def _status(last: _Iterate, unit_cost: FloatArray) -> IntArray:
    """The number of the `Status` with which the steps from one start ended."""
    xp = namespace(last.point)
    has_stalled = last.is_stopped | (last.paused_steps >= _LONG_PAUSE)
    if_short = xp.where(has_stalled, Status.STALLED.value, Status.OUT_OF_STEPS.value)
    if_at_minimum = xp.where(last.best.is_accurate, Status.CONVERGED.value, Status.INACCURATE.value)
    at_minimum = convergence_tolerance().is_met(last.best, unit_cost) | last.has_run_off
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
