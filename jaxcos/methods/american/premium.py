"""A put's price on known boundaries: the European price plus the premium for early exercise.

The strike and the maturity are 1, so r, q and σ stand for rT, qT and σ√T. The spot is S = eˣ, and t
is the time from now. Each boundary B, with η = 1 if it is an upper one and −1 if a lower, adds

    η ∫ r e^(−rt) Φ(−d₋) − qS e^(−qt) Φ(−d₊) dt,   d± = (ln(S/B(1 − t)) + (r − q ± σ²/2)t)/(σ√t).
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcos.methods.american.boundary import Boundary
from jaxcos.methods.american.discretisation import Discretisation, gauss_legendre
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.loops import reduce_rows
from jaxcos.numerics.normal import normal_cdf
from jaxcos.numerics.types import AnyArray, BoolArray, FloatArray

# An empirical margin. Exercise counts as certain where moving the boundary as far as the spot would
# change prices by many times the boundary's estimated error.
_EXERCISE_MARGIN = 100


class _Clenshaw(NamedTuple):
    """The last two terms of Clenshaw's recurrence for the sum of a Chebyshev series."""

    current: FloatArray
    previous: FloatArray


def european_put(x: FloatArray, r: FloatArray, q: FloatArray, sigma: FloatArray) -> FloatArray:
    """Return Black's price of the put without early exercise."""
    xp = namespace(x)
    d = (x + r - q) / sigma + sigma / 2
    return xp.exp(-r) * normal_cdf(sigma - d) - xp.exp(x - q) * normal_cdf(-d)


def american_put(
    boundary: Boundary, x: FloatArray, european: FloatArray, discretisation: Discretisation
) -> tuple[FloatArray, FloatArray]:
    """Return the American put's price and an estimate of its error, given the European price."""
    xp = namespace(x)
    r, q, sigma, eta, log_start = boundary.parameters
    exists = boundary.exists
    intrinsic = -xp.expm1(x)
    x = xp.tile(x, discretisation.boundaries)

    def by_boundary(array: AnyArray) -> AnyArray:
        """Return a row for the upper boundaries, and one for the lower if they are solved for."""
        return array.reshape(discretisation.boundaries, -1)

    def sum_over_boundaries(term: FloatArray) -> FloatArray:
        return by_boundary(xp.where(exists, term, 0)).sum(0)

    # The quadrature cannot resolve a spot nearer to the boundary than this, so a Taylor series
    # serves there. The empirical power trades the error of the one against that of the other.
    in_deviations = 10 ** (-1 - discretisation.digits / 5)
    min_distance = stop_gradient(sigma) * xp.sqrt(boundary.horizon) * in_deviations
    log_boundary = log_start - eta * boundary.y
    distance = x - log_boundary
    premium, quadrature_error = _integral(
        boundary, x, stop_gradient(distance), min_distance, discretisation
    )

    # On the boundary the time value and its slope vanish, and Black's equation gives its second and
    # third derivatives by h, the distance in units of σ. If two boundaries end before τ = 1, there
    # is no exercise today.
    is_outside = exists & (boundary.end == 1) & (eta * distance > 0)
    is_just_outside = is_outside & (eta * distance < min_distance)
    h = xp.where(is_just_outside, distance, 0) / sigma
    payout = q * xp.exp(log_boundary)
    second = 2 * (r - payout)
    third = -2 * (((r - q - eta * boundary.slope) / sigma - sigma / 2) * second + payout * sigma)
    time_value = sum_over_boundaries(h * h * (second / 2 + third * h / 6))

    # The put is exercised if it has an upper boundary, and the spot is inside each that it has.
    is_inside = ~exists | ((boundary.end == 1) & ~is_outside)
    is_exercised = by_boundary(is_inside).all(0) & by_boundary(exists)[0]
    uses_series = is_exercised | by_boundary(is_just_outside).any(0)
    value = xp.where(
        uses_series, intrinsic + time_value, european + sum_over_boundaries(eta * premium)
    )

    # A spot well inside the exercise region is inside the true one too, so its price is exact.
    depth = xp.minimum(xp.abs(distance) / sigma, xp.sqrt(boundary.horizon))
    is_deep = _EXERCISE_MARGIN * boundary.error < xp.abs(second) * depth**2
    may_be_outside = ~is_inside | ~is_deep
    is_exact = is_exercised & ~by_boundary(exists & may_be_outside).any(0)
    error = sum_over_boundaries(quadrature_error) + by_boundary(boundary.error).sum(0)
    return value, stop_gradient(xp.where(is_exact, 0, error))


def _integral(
    boundary: Boundary,
    x: FloatArray,
    distance: FloatArray,
    min_distance: FloatArray,
    discretisation: Discretisation,
) -> tuple[FloatArray, FloatArray]:
    """Return each boundary's integral and an estimate of its error.

    Quadrature covers the times at which Φ is neither 0 nor 1. The rest has a closed form.
    """
    xp = namespace(x)
    r, q = boundary.parameters.r, boundary.parameters.q
    earliest = 1 - boundary.end
    start, stop, crosses = _quadrature_interval(
        stop_gradient(boundary), distance, min_distance, discretisation.digits
    )
    start, stop = (xp.where(t > earliest, t, earliest) for t in (start, stop))

    def while_below(start: FloatArray, stop: FloatArray) -> FloatArray:
        """Return the integral over times at which the spot is below the boundary, so that Φ = 1."""
        span = start - stop
        return xp.exp(x - q * start) * xp.expm1(q * span) - xp.exp(-r * start) * xp.expm1(r * span)

    value = xp.where(distance < 0, while_below(earliest, start), 0)
    value += xp.where((distance < 0) != crosses, while_below(stop, 1), 0)

    # A second rule, with three quarters of the points, measures the error of the first.
    count = discretisation.price_points
    rules = np.concatenate([gauss_legendre(count), gauss_legendre(count * 3 // 4)], axis=1)
    u, weight = rules.astype(x.dtype)[..., None]
    # The first half of the interval is integrated in ln t, since the integrand changes quickly at
    # small t for a spot near the boundary. The second is integrated in the cube root of the time
    # left, since the boundary's slope is infinite at maturity.
    middle = (start + stop) / 2
    log_ratio = xp.log(start / middle)[None]
    half_length = (stop - middle)[None]
    early = middle[None] * xp.exp(log_ratio * u)
    t = xp.stack([early, stop[None] - half_length * u**3])
    dt = xp.stack([-log_ratio * early * weight, half_length * (3 * u**2 * weight)])
    terms = dt * _integrand(boundary, x, t)
    fine, coarse = terms[:, :count].sum(1), terms[:, count:].sum(1)
    # The factor 2 is a margin, since the two rules are close in order.
    return value + fine.sum(0), 2 * xp.abs(fine - coarse).sum(0)


def _quadrature_interval(
    boundary: Boundary, distance: FloatArray, min_distance: FloatArray, digits: int
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return the first and last t at which the spot may be on either side of the boundary.

    The third result says whether the drift takes the spot across, so that it ends on the other
    side. In units of σ, the spot's mean distance from the boundary is between a + slow·t and
    a + fast·t, and its standard deviation is √t.
    """
    xp = namespace(distance)
    r, q, sigma, eta, _ = boundary.parameters
    # Beyond c standard deviations, the normal tail is two digits below the accuracy aimed at.
    c = math.sqrt(2 * math.log(10) * (digits + 2))
    a = xp.maximum(xp.abs(distance), min_distance) / sigma
    drift = xp.where(distance < 0, q - r, r - q) / sigma
    boundary_move = xp.where(distance < 0, eta, -eta) * boundary.y / sigma  # Away from the spot.
    slow = drift - sigma / 2 + xp.minimum(boundary_move, 0)
    fast = drift + sigma / 2 + xp.maximum(boundary_move, 0)

    # The ends are roots in √t of a + slow·t = c√t or, after a crossing, of a + fast·t = −c√t. The
    # quadratic formula is used in the forms that have no cancellation, and √t is capped at 1.
    c_plus_root = c + xp.sqrt(xp.maximum(c * c - 4 * a * slow, 0))
    sqrt_start = 2 * a / c_plus_root
    crosses = fast < 0
    c_plus_root = xp.where(crosses, c + xp.sqrt(xp.maximum(c * c - 4 * a * fast, 0)), c_plus_root)
    sqrt_stop = c_plus_root / xp.maximum(2 * xp.where(crosses, -fast, slow), c_plus_root)
    return xp.minimum(sqrt_start, sqrt_stop) ** 2, sqrt_stop**2, crosses


def _integrand(boundary: Boundary, x: FloatArray, t: FloatArray) -> FloatArray:
    """Return the premium's integrand at times of the shape (halves, points, boundaries)."""
    xp = namespace(t)
    r, q, sigma, eta, log_start = (array[None, None] for array in boundary.parameters)
    x = x[None, None]
    # τ is kept above 0, where the derivative of its root would be infinite.
    tau = xp.clip((1 - t) / boundary.horizon[None, None], xp.finfo(t.dtype).eps ** 2, 1)
    z = xp.sqrt(xp.sqrt(tau))
    twice_argument = 4 * z - 2

    def recur(terms: _Clenshaw, coefficient: FloatArray) -> _Clenshaw:
        following = coefficient + twice_argument * terms.current - terms.previous
        return _Clenshaw(following, terms.current)

    highest_first = boundary.series[:0:-1, None, None]
    terms = reduce_rows(recur, highest_first, _Clenshaw(0 * z, 0 * z))
    y = z * (boundary.series[0, None, None] + twice_argument / 2 * terms.current - terms.previous)

    deviation = sigma * xp.sqrt(t)
    d = (x - log_start + eta * y + (r - q) * t) / deviation + deviation / 2
    return r * xp.exp(-r * t) * normal_cdf(deviation - d) - q * xp.exp(x - q * t) * normal_cdf(-d)
