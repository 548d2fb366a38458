"""How well the quotes determine each parameter, from the Jacobian at the fit."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.calibration.chart import Chart
from jaxcos.calibration.linear import add_diagonal, dot, invert
from jaxcos.calibration.problem import Probe, Problem
from jaxcos.calibration.space import leaves
from jaxcos.methods.base import epsilon

# Two surfaces this close in RMS vol cannot be told apart, however closely one happens to fit.
_INDISTINCT = 5e-4


def assess(problem: Problem, chart: Chart, best: Probe) -> tuple[Array, Array, Array]:
    """Standard errors, which free parameters are on a bound, and which are undetermined."""
    space, vector = problem.space, chart.values(best.point)
    diagonal = jnp.diagonal(best.gauss_newton)
    room = jnp.minimum(vector - chart.low, chart.high - vector)
    outwards = jnp.where(vector - chart.low <= room, best.gradient, -best.gradient)
    near = room / jnp.minimum(chart.scale, chart.high - chart.low)
    at_bound = (near < 1e-6) | ((near < 0.1) & (outwards > diagonal * room))

    # The ridge gives a singular direction an error that is huge but finite.
    unit = problem.cost_of_shift()
    ridge = 16 * epsilon() * diagonal + 1e-24 * unit / chart.scale**2
    information = add_diagonal(best.gauss_newton, ridge)
    covariance = invert(jnp.where(at_bound[:, None] | at_bound[None], 0, information))[0]
    by_vector = jax.jacfwd(lambda v: space.join(space.by_name(space.model(v))))(vector)
    variance = jnp.sum(dot(by_vector, covariance) * by_vector, axis=1)

    count, errors = jnp.sum(problem.table.weight > 0), problem.quote_errors(best.vols)
    noise = dot(errors, errors) / jnp.maximum(count - jnp.sum(~at_bound), 1)
    cautious = jnp.sqrt(variance * jnp.maximum(noise, 2 * unit * _INDISTINCT**2))
    undetermined = ~at_bound & (cautious > _sizes(problem, vector))
    # Only a parameter that was not fitted has an error of exactly 0.
    error = jnp.maximum(jnp.where(undetermined, cautious, jnp.sqrt(variance * noise)), 1e-30)
    return jnp.where(at_bound, jnp.nan, error), at_bound, undetermined


def _sizes(problem: Problem, vector: Array) -> Array:
    """The error beyond which a parameter means nothing: its own size, unless it can cross 0."""
    sizes = {}
    for name, value, (low, high, _), _ in leaves(problem.space.model(vector)):
        least = (high - low) / 4 if high - low < jnp.inf else 0.1 if low < 0 else 1e-3
        sizes[name] = jnp.maximum(jnp.abs(value), least)
    return problem.space.join(sizes)
