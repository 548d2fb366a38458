"""The loop that drives every optimiser, from each start in turn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.calibration.chart import Chart
from jaxcos.calibration.fit import Status
from jaxcos.calibration.linear import dot
from jaxcos.calibration.marquardt import resolution
from jaxcos.calibration.problem import Probe, Problem
from jaxcos.methods.base import epsilon, single_precision

# Once converged, a search goes on for this many steps at most, to sharpen the parameters.
_POLISHING_STEPS = 6


class Tolerance(NamedTuple):
    """The gain that may be left: a share of the cost, plus the cost of an error in every vol."""

    share: float
    vol: float

    def allowed(self, cost: Array, unit: Array) -> Array:
        return self.share * cost + self.vol**2 * unit


class Solution(NamedTuple):
    best: Probe
    scale: Array  # Of the chart in which `best.point` lies.
    status: Array
    steps: Array


class _Walk(NamedTuple):
    point: Array
    state: Any
    best: Probe
    steps: Array
    polished: Array
    stuck: Array


def search(optimizer: Any, problem: Problem, starts: Array, max_steps: Array) -> Solution:
    """The best solution from any row of `starts`. The pricer appears in the program once."""
    unit, box = problem.cost_of_shift(), problem.space.box()
    size, zero = starts.shape[1], jnp.zeros((), "int32")
    vector, infinity = jnp.full(size, jnp.nan, starts.dtype), jnp.full((), jnp.inf, starts.dtype)
    square, vols = jnp.outer(vector, vector), jnp.nan * problem.table.vol
    nothing = Probe(vector, infinity, vector, square, infinity, vols, jnp.asarray(False))
    inputs = (problem, starts, max_steps)

    def from_start(index: Array, old: Solution) -> Solution:
        chart = Chart.around(starts[index], *box)
        point = chart.point(starts[index])
        # No other start can improve on an exact fit.
        exact = old.best.cost <= _tolerances()[0].allowed(0 * unit, unit)
        walk = _Walk(point, optimizer.init(point), nothing, zero, zero, exact)
        walk = _walk(optimizer, problem, chart, unit, max_steps, _varying_like(walk, inputs))
        new = Solution(walk.best, chart.scale, _status(walk, unit), walk.steps)
        # Between equal fits, prefer the one that converged.
        margin = jnp.where(old.status == Status.CONVERGED, -1e-4, 1e-4)
        margin = jnp.where((new.status == 0) == (old.status == 0), 0, margin)
        better = new.best.cost < (1 + margin) * old.best.cost
        return _select(better, new, old)._replace(steps=old.steps + new.steps)

    first = Solution(nothing, vector, zero + Status.NO_START.value, zero)
    return lax.fori_loop(0, len(starts), from_start, _varying_like(first, inputs))


def _tolerances() -> tuple[Tolerance, Tolerance]:
    """What counts as converged, and what is not worth another step."""
    if single_precision():
        return Tolerance(1e-3, 1e-4), Tolerance(1e-6, 1e-6)
    return Tolerance(1e-6, 1e-7), Tolerance(1e-12, 1e-10)


def _within(tolerance: Tolerance, probe: Probe, unit: Array) -> Array:
    return jnp.isfinite(probe.cost) & (probe.gain <= tolerance.allowed(probe.cost, unit))


def _walk(
    optimizer: Any, problem: Problem, chart: Chart, unit: Array, max_steps: Array, first: _Walk
) -> _Walk:
    enough, ample = _tolerances()

    # A line search hands the extra arguments of `update` on to this, and refuses any left over.
    def cost(point: Array, residuals: Any = None, jacobian: Any = None) -> Array:
        errors = problem.errors(chart.values(point))[0]
        return 0.5 * dot(errors, errors)

    def step(walk: _Walk) -> _Walk:
        found, errors, jacobian = problem.probe(chart, walk.point)
        old, finite = walk.best, jnp.isfinite(found.cost)
        level = jnp.abs(found.cost - old.cost) < resolution(errors.dtype) * found.cost
        best = _select(jnp.where(level, found.gain < old.gain, found.cost < old.cost), found, old)

        gradient = dot(errors, jacobian)
        extras = {"value": found.cost, "grad": gradient, "value_fn": cost}
        update, state = optimizer.update(
            gradient, walk.state, walk.point, **extras, residuals=errors, jacobian=jacobian
        )
        # Whatever the optimiser, a step into a region with no prices is halved and tried again.
        point = jnp.where(finite, walk.point + update, 0.5 * (walk.point + best.point))
        state = _select(finite, state, walk.state)

        idle = _within(enough, best, unit) & (
            old.cost - best.cost <= enough.allowed(old.cost, unit)
        )
        # The first step of a schedule that warms up is 0.
        still = (jnp.abs(point - walk.point).max() <= 16 * epsilon()) & (walk.steps > 0)
        stuck = still | ~jnp.isfinite(point).all()
        return _Walk(point, state, best, walk.steps + 1, idle * (walk.polished + 1), stuck)

    def unfinished(walk: _Walk) -> Array:
        done = _within(ample, walk.best, unit) | (walk.polished >= _POLISHING_STEPS)
        return ~done & ~walk.stuck & (walk.steps < max_steps)

    return lax.while_loop(unfinished, step, first)


def _status(walk: _Walk, unit: Array) -> Array:
    status = jnp.where(walk.stuck, Status.STALLED.value, Status.OUT_OF_STEPS.value)
    reached = jnp.where(walk.best.priced, Status.CONVERGED.value, Status.INACCURATE.value)
    return jnp.where(_within(_tolerances()[0], walk.best, unit), reached, status).astype("int32")


def _select(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _varying_like(state: Any, inputs: Any) -> Any:
    """Inside `shard_map`, a loop's state must vary between devices from the first trip on."""
    always = jnp.stack([jnp.ones_like(leaf, bool, ()) for leaf in jax.tree.leaves(inputs)]).all()
    return _select(always, state, state)
