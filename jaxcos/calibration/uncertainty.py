"""How well the quotes determine each parameter, from the Jacobian J of the errors at the fit.

The covariance of the parameters is that of linear least squares: s²(JᵀJ)⁻¹, where s² is the
variance of one error. `xp` is `numpy` for concrete values and `jax.numpy` for traced ones.
"""

import math
from typing import NamedTuple

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.marquardt import ROUNDING_ERRORS
from jaxcos.calibration.problem import Evaluation, Problem
from jaxcos.calibration.space import ParameterSpace, leaves
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.linear import add_diagonal, dot, invert
from jaxcos.numerics.types import BoolArray, FloatArray

# Two surfaces within 0.05 vol points RMS cannot be told apart, however closely one happens to fit.
_INDISTINGUISHABLE = 5e-4
# A parameter has no effect if a change of its typical size moves the vols by under 0.01 points.
_NO_EFFECT = 1e-4
# Distances from a bound, relative to the parameter's scale. Within the first a parameter is on the
# bound. Within the second it is too, if a Newton step in that parameter alone would cross it.
_ON_BOUND = 1e-6
_NEAR_BOUND = 0.1
# A parameter with no effect at all is treated as if a change of its scale moved the vols by about
# 1e-12, the square root of this. Its standard error is then huge, but finite.
_MIN_INFORMATION = 1e-24
# A standard error of exactly 0 marks a fixed parameter, so that of a fitted one is at least this.
_MIN_ERROR = 1e-30
# A value near 0 is not undetermined merely for being small. So an error is compared with at least
# this share of a finite domain, or else with one of these sizes.
_SHARE_OF_DOMAIN = 0.25
_MIN_SIGNED_SIZE = 0.1
_MIN_POSITIVE_SIZE = 1e-3


class Uncertainty(NamedTuple):
    """Vectors with an entry for each free parameter, which become the `Fit`'s fields."""

    standard_errors: FloatArray
    at_bound: BoolArray
    undetermined: BoolArray


def estimate_uncertainty(
    problem: Problem, coordinates: Coordinates, best: Evaluation, typical_size: FloatArray
) -> Uncertainty:
    """The uncertainty at `best`. Parameters that are held or on a bound count as fixed."""
    xp, vector, is_held = namespace(best.point), best.vector, coordinates.is_held
    curvature = xp.diagonal(best.gauss_newton)
    at_bound = ~is_held & _is_at_bound(coordinates, vector, best.gradient, curvature)
    is_fixed = at_bound | is_held

    standard_error, cautious_error = parameter_errors(problem, coordinates, best, is_fixed)
    is_loose = cautious_error > parameter_sizes(problem.space, vector)
    no_effect = has_no_effect(best, typical_size, problem.unit_cost())
    undetermined = is_held | xp.where(at_bound, no_effect, is_loose)
    error = xp.maximum(xp.where(undetermined, cautious_error, standard_error), _MIN_ERROR)
    return Uncertainty(xp.where(is_fixed, xp.nan, error), at_bound, undetermined)


def has_no_effect(best: Evaluation, typical_size: FloatArray, unit_cost: FloatArray) -> BoolArray:
    """Which parameters leave the vols as they are, as θ does at κ = 0."""
    squared_effect = namespace(best.point).diagonal(best.gauss_newton) * typical_size**2
    return squared_effect < 2 * unit_cost * _NO_EFFECT**2


def parameter_errors(
    problem: Problem, coordinates: Coordinates, best: Evaluation, is_fixed: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Each parameter's standard error, and a cautious one by which to judge if it is determined."""
    xp, space, vector = namespace(best.point), problem.space, best.vector
    curvature = xp.diagonal(best.gauss_newton)
    unit_cost = problem.unit_cost()
    rounding = ROUNDING_ERRORS * epsilon() * curvature
    ridge = rounding + _MIN_INFORMATION * unit_cost / coordinates.scale**2
    information = add_diagonal(best.gauss_newton, ridge)
    # `invert` leaves out a fixed parameter's row and column of zeros.
    inverse, _ = invert(xp.where(is_fixed[:, None] | is_fixed[None], 0, information))
    jacobian = space.jacobian(vector)
    unit_variance = xp.sum(dot(jacobian, inverse) * jacobian, axis=1)  # For s² = 1.

    errors = problem.quote_errors(best.vols)
    degrees_of_freedom = xp.maximum(xp.sum(problem.targets.weight > 0) - xp.sum(~is_fixed), 1)
    noise_variance = dot(errors, errors) / degrees_of_freedom.astype(vector.dtype)
    standard_error = xp.sqrt(unit_variance * noise_variance)

    # An exact fit has s² = 0 even if the quotes determine nothing. So the test uses at least the
    # change in a parameter that, with the others refitted, moves the vols indistinguishably.
    least_variance = 2 * unit_cost * _INDISTINGUISHABLE**2
    return standard_error, xp.sqrt(unit_variance * xp.maximum(noise_variance, least_variance))


def _is_at_bound(
    coordinates: Coordinates, vector: FloatArray, gradient: FloatArray, curvature: FloatArray
) -> BoolArray:
    """Which parameters are on a bound, given the cost's first and second derivative by each."""
    xp = namespace(vector, gradient)
    above_low, below_high = vector - coordinates.low, coordinates.high - vector
    distance = xp.minimum(above_low, below_high)
    relative = distance / xp.minimum(coordinates.scale, coordinates.high - coordinates.low)
    descent_to_bound = xp.where(above_low <= distance, gradient, -gradient)
    would_cross = descent_to_bound > curvature * distance
    return (relative < _ON_BOUND) | ((relative < _NEAR_BOUND) & would_cross)


def parameter_sizes(space: ParameterSpace, vector: FloatArray) -> FloatArray:
    """The error beyond which each parameter is undetermined: its absolute value, with a floor."""
    xp, sizes = namespace(vector), {}
    for leaf in leaves(space.model(vector)):
        width = leaf.domain.high - leaf.domain.low
        if width < math.inf:
            least = _SHARE_OF_DOMAIN * width
        else:
            least = _MIN_SIGNED_SIZE if leaf.domain.low < 0 else _MIN_POSITIVE_SIZE
        sizes[leaf.name] = xp.maximum(xp.abs(leaf.value), least)
    return space.flatten(sizes)
