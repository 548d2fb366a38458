"""How well the quotes determine each parameter, from the Jacobian at the fit."""

import math

from jax import Array

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.problem import Probe, Problem
from jaxcos.calibration.space import leaves
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.linear import add_diagonal, dot, invert

# Two surfaces this close in RMS vol cannot be told apart, however closely one happens to fit.
_INDISTINCT = 5e-4


def assess(problem: Problem, coordinates: Coordinates, best: Probe) -> tuple[Array, Array, Array]:
    """Standard errors, which free parameters are on a bound, and which are undetermined."""
    xp, space, vector = namespace(best.point), problem.space, coordinates.values(best.point)
    diagonal = xp.diagonal(best.gauss_newton)
    room = xp.minimum(vector - coordinates.low, coordinates.high - vector)
    outwards = xp.where(vector - coordinates.low <= room, best.gradient, -best.gradient)
    near = room / xp.minimum(coordinates.scale, coordinates.high - coordinates.low)
    at_bound = (near < 1e-6) | ((near < 0.1) & (outwards > diagonal * room))

    # The ridge gives a singular direction an error that is huge but finite.
    unit = problem.cost_of_shift()
    ridge = 16 * epsilon() * diagonal + 1e-24 * unit / coordinates.scale**2
    information = add_diagonal(best.gauss_newton, ridge)
    covariance = invert(xp.where(at_bound[:, None] | at_bound[None], 0, information))[0]
    by_vector = space.jacobian(vector)
    variance = xp.sum(dot(by_vector, covariance) * by_vector, axis=1)

    count, errors = xp.sum(problem.targets.weight > 0), problem.quote_errors(best.vols)
    noise = dot(errors, errors) / xp.maximum(count - xp.sum(~at_bound), 1).astype(vector.dtype)
    cautious = xp.sqrt(variance * xp.maximum(noise, 2 * unit * _INDISTINCT**2))
    undetermined = ~at_bound & (cautious > _sizes(problem, vector))
    # Only a parameter that was not fitted has an error of exactly 0.
    error = xp.maximum(xp.where(undetermined, cautious, xp.sqrt(variance * noise)), 1e-30)
    return xp.where(at_bound, xp.nan, error), at_bound, undetermined


def _sizes(problem: Problem, vector: Array) -> Array:
    """The error beyond which a parameter means nothing: its own size, unless it can cross 0."""
    xp, sizes = namespace(vector), {}
    for name, value, (low, high, _), _ in leaves(problem.space.model(vector)):
        least = (high - low) / 4 if high - low < math.inf else 0.1 if low < 0 else 1e-3
        sizes[name] = xp.maximum(xp.abs(value), least)
    return problem.space.join(sizes)
