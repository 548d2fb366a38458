"""The loop that drives every optimiser, from each start in turn."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.marquardt import Marquardt, resolution
from jaxcos.calibration.optimizers import patience
from jaxcos.calibration.problem import Probe, Problem
from jaxcos.calibration.starts import Starts, is_remote
from jaxcos.calibration.status import Status
from jaxcos.numerics.arrays import epsilon, namespace, single_precision, tree_where
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import varying_like, while_loop

# Once converged, a search goes on for this many steps at most, to sharpen the parameters.
_POLISHING_STEPS = 6
# An optimiser that has not moved for so many steps when they run out has stalled.
_LONG_PAUSE = 100
# A parameter has lost its effect if a change of its usual size moves the vols by less than this.
_NO_EFFECT = 1e-4


class Budget(NamedTuple):
    steps: Any  # For each start.
    chosen: Any  # Whether the caller set the steps or the pace, and so expects to run out.


class Tolerance(NamedTuple):
    """The gain that may be left: a share of the cost, plus the cost of an error in every vol."""

    share: float
    vol: float

    def allowed(self, cost: Array, unit: Array) -> Array:
        return self.share * cost + self.vol**2 * unit


class Solution(NamedTuple):
    best: Probe
    scale: Array  # Of the coordinates in which `best.point` lies.
    status: Array
    steps: Array


class _Walk(NamedTuple):
    point: Array
    state: Any
    best: Probe
    steps: Array
    polished: Array
    paused: Array  # Steps since the point last moved.
    stuck: Array


def search(optimizer: Any, problem: Problem, starts: Starts, budget: Budget) -> Solution:
    """The best solution from any of `starts`. The pricer appears in the program once."""
    rows, unit, box = starts.vectors, problem.cost_of_shift(), problem.space.box()
    xp, size = namespace(rows), rows.shape[1]
    zero = xp.zeros((), "int32")
    vector, infinity = xp.full(size, xp.nan, rows.dtype), xp.full((), xp.inf, rows.dtype)
    square, vols = xp.outer(vector, vector), xp.nan * problem.targets.vol
    nothing = Probe(vector, infinity, vector, square, infinity, vols, xp.asarray(False))
    inputs = (problem, starts, budget)

    def from_start(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        index, old = state
        coordinates = Coordinates.around(rows[index], *box)
        point = coordinates.point(rows[index])
        # No other start can improve on an exact fit.
        exact = old.best.cost <= _tolerances()[0].allowed(0 * unit, unit)
        walk = _Walk(point, _call(_init, optimizer, point, point), nothing, zero, zero, zero, exact)
        walk = varying_like(walk, inputs)
        walk = _walk(optimizer, problem, coordinates, unit, budget.steps, walk)
        new = Solution(walk.best, coordinates.scale, _status(walk, unit), walk.steps)
        # Between equal fits, prefer the one that converged.
        margin = xp.where(old.status == Status.CONVERGED.value, -1e-4, 1e-4)
        margin = xp.where((new.status == 0) == (old.status == 0), 0, margin)
        # A fit leaves the caller's own start only for a clear gain.
        margin = xp.where((index >= starts.given) & (old.status == 0), -0.01, margin)
        better = new.best.cost < (1 + margin) * old.best.cost
        return index + 1, tree_where(better, new, old)._replace(steps=old.steps + new.steps)

    def unfinished(state: tuple[Array, Solution]) -> Array:
        index, old = state
        if xp is np and not starts.given <= index < len(rows):
            return index < len(rows)
        strayed = _strayed(problem, old, starts.usual, unit, budget)
        return (index < len(rows)) & ((index < starts.given) | strayed)

    first = Solution(nothing, vector, zero + Status.NO_START.value, zero)
    start = (zero, varying_like(first, inputs))
    return while_loop(unfinished, from_start, start)[1]


def _strayed(problem: Problem, found: Solution, usual: Array, unit: Array, budget: Budget) -> Array:
    """Whether a search failed, ran off, or fell where a parameter has no effect, as θ at κ = 0."""
    xp, space = namespace(usual), problem.space
    vector = Coordinates(*space.box(), found.scale).values(found.best.point)
    idle = xp.diagonal(found.best.gauss_newton) * usual**2 < 2 * unit * _NO_EFFECT**2
    lost = (found.status != Status.CONVERGED.value) | (idle | is_remote(space, vector, usual)).any()
    return lost & ~((found.status == Status.OUT_OF_STEPS.value) & budget.chosen)


def _tolerances() -> tuple[Tolerance, Tolerance]:
    """What counts as converged, and what is not worth another step."""
    if single_precision():
        return Tolerance(1e-3, 1e-4), Tolerance(1e-6, 1e-6)
    return Tolerance(1e-6, 1e-7), Tolerance(1e-12, 1e-10)


def _within(tolerance: Tolerance, probe: Probe, unit: Array) -> Array:
    return (probe.cost < np.inf) & (probe.gain <= tolerance.allowed(probe.cost, unit))


def _walk(
    optimizer: Any,
    problem: Problem,
    coordinates: Coordinates,
    unit: Array,
    max_steps: Array,
    first: _Walk,
) -> _Walk:
    xp, (enough, ample) = namespace(first.point), _tolerances()
    longest_pause = patience(first.state)

    def step(walk: _Walk) -> _Walk:
        found, errors, jacobian = problem.probe(coordinates, walk.point)
        old, finite = walk.best, xp.isfinite(found.cost)
        level = xp.abs(found.cost - old.cost) < resolution(errors.dtype) * found.cost
        best = tree_where(xp.where(level, found.gain < old.gain, found.cost < old.cost), found, old)

        given = (problem, coordinates, walk.state, walk.point, found.cost, errors, jacobian)
        update, state = _call(_update, optimizer, walk.point, *given)
        # Whatever the optimiser, a step into a region with no prices is halved and tried again.
        point = xp.where(finite, walk.point + update, 0.5 * (walk.point + best.point))
        state = tree_where(finite, state, walk.state)

        idle = _within(enough, best, unit) & (
            old.cost - best.cost <= enough.allowed(old.cost, unit)
        )
        paused = (xp.abs(point - walk.point).max() <= 16 * epsilon()) * (walk.paused + 1)
        stuck = (paused >= longest_pause) | ~xp.isfinite(point).all()
        return _Walk(point, state, best, walk.steps + 1, idle * (walk.polished + 1), paused, stuck)

    def unfinished(walk: _Walk) -> Array:
        done = _within(ample, walk.best, unit) | (walk.polished >= _POLISHING_STEPS)
        return ~done & ~walk.stuck & (walk.steps < max_steps)

    return while_loop(unfinished, step, first)


def _status(walk: _Walk, unit: Array) -> Array:
    xp = namespace(walk.point)
    stalled = walk.stuck | (walk.paused >= _LONG_PAUSE)
    status = xp.where(stalled, Status.STALLED.value, Status.OUT_OF_STEPS.value)
    reached = xp.where(walk.best.priced, Status.CONVERGED.value, Status.INACCURATE.value)
    return xp.where(_within(_tolerances()[0], walk.best, unit), reached, status).astype("int32")


def _call(function: Any, optimizer: Any, like: Array, *arguments: Any) -> Any:
    """An optimiser's own step. If the host takes the others, that of one from optax is compiled."""
    if isinstance(optimizer, Marquardt) or namespace(like) is not np:
        return function(optimizer, *arguments)
    return jax.device_get(_compiled(function, optimizer, *arguments))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Any, optimizer: Any, *arguments: Any) -> Any:
    return function(optimizer, *arguments)


def _init(optimizer: Any, point: Array) -> Any:
    return optimizer.init(point)


def _update(
    optimizer: Any,
    problem: Problem,
    coordinates: Coordinates,
    state: Any,
    point: Array,
    value: Array,
    errors: Array,
    jacobian: Array,
) -> tuple[Array, Any]:
    # A line search hands the extra arguments of `update` on to this, and refuses any left over.
    def cost(point: Array, residuals: Any = None, jacobian: Any = None) -> Array:
        errors = problem.errors(coordinates.values(point))[0]
        return 0.5 * dot(errors, errors)

    gradient = dot(errors, jacobian)
    extras = {"value": value, "grad": gradient, "value_fn": cost}
    return optimizer.update(gradient, state, point, **extras, residuals=errors, jacobian=jacobian)
