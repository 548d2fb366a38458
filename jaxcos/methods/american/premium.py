"""A put's price on known boundaries: the European price plus the premium for early exercise.

The strike and the maturity are 1, and x = ln S. Each boundary B contributes, with its sign η,

    ∫ r e^(−rt) Φ(−d₋) − qS e^(−qt) Φ(−d₊) dt,   d± = d±(t, S/B(1 − t)).
"""

import math

import numpy as np

from jaxcos.methods.american.arrays import Array, constant, fold, normal_cdf
from jaxcos.methods.american.boundary import Boundary
from jaxcos.methods.american.scheme import Scheme, gauss
from jaxcos.numerics.arrays import namespace


def european_put(x: Array, r: Array, q: Array, sigma: Array) -> Array:
    xp = namespace(x)
    d = (x + r - q) / sigma + sigma / 2
    return xp.exp(-r) * normal_cdf(sigma - d) - xp.exp(x - q) * normal_cdf(-d)


def put_on(boundary: Boundary, x: Array, european: Array, scheme: Scheme) -> tuple[Array, Array]:
    """The American put and its error, given the European one."""
    xp = namespace(x)
    (r, q, sigma, eta, log_start), exists = boundary.side, boundary.exists
    intrinsic, x = -xp.expm1(x), xp.tile(x, scheme.sides)

    def total(term: Array) -> Array:
        return xp.where(exists, term, 0).reshape(scheme.sides, -1).sum(0)

    # The shortest distance that the integral resolves. Nearer than that, Taylor's series serves.
    near = constant(sigma) * xp.sqrt(boundary.horizon) * 10 ** (-1 - scheme.digits / 5)
    log_boundary = log_start - eta * boundary.y
    distance = x - log_boundary
    premium, error = _integral(boundary, x, constant(distance), near, scheme)

    # On the boundary the time value and its slope vanish, and Black's equation gives the next two.
    outside = exists & (boundary.end == 1) & (eta * distance > 0)
    beside = outside & (eta * distance < near)
    h = xp.where(beside, distance, 0) / sigma
    payout = q * xp.exp(log_boundary)
    second = 2 * (r - payout)
    third = -2 * (((r - q - eta * boundary.slope) / sigma - sigma / 2) * second + payout * sigma)
    time_value = total(h * h * (second / 2 + third * h / 6))

    inside = ~exists | ((boundary.end == 1) & ~outside)
    exercised = inside.reshape(scheme.sides, -1).all(0) & exists.reshape(scheme.sides, -1)[0]
    local = exercised | beside.reshape(scheme.sides, -1).any(0)
    value = xp.where(local, intrinsic + time_value, european + total(eta * premium))
    # A spot that is well inside stays so on the true boundary.
    depth = xp.minimum(xp.abs(distance) / sigma, xp.sqrt(boundary.horizon))
    doubt = ~inside | ~(100 * boundary.error < xp.abs(second) * depth**2)
    sure = exercised & ~(exists & doubt).reshape(scheme.sides, -1).any(0)
    error = total(error) + boundary.error.reshape(scheme.sides, -1).sum(0)
    return value, constant(xp.where(sure, 0, error))


def _integral(
    boundary: Boundary, x: Array, distance: Array, near: Array, scheme: Scheme
) -> tuple[Array, Array]:
    """One boundary's integral and its error: by quadrature while Φ is neither 0 nor 1."""
    xp = namespace(x)
    r, q = boundary.side[:2]
    first = 1 - boundary.end
    start, stop, crosses = _window(constant(boundary), distance, near, scheme)
    start, stop = (xp.where(t > first, t, first) for t in (start, stop))

    def exercised(start: Array, stop: Array) -> Array:
        span = start - stop
        return xp.exp(x - q * start) * xp.expm1(q * span) - xp.exp(-r * start) * xp.expm1(r * span)

    value = xp.where(distance < 0, exercised(first, start), 0)
    value += xp.where((distance < 0) != crosses, exercised(stop, 1), 0)

    # The first half is even in ln t, for a spot next to the boundary, and the second in a root of
    # the time left, for the boundary's plunge. A rule of lower order measures each one's error.
    count = scheme.price_points
    rules = np.concatenate([gauss(count), gauss(count * 3 // 4)], axis=1).astype(x.dtype)
    u, weight = rules[..., None]
    middle = (start + stop) / 2
    log_ratio, half = xp.log(start / middle)[None], (stop - middle)[None]
    early = middle[None] * xp.exp(log_ratio * u)
    t = xp.stack([early, stop[None] - half * u**3])
    dt = xp.stack([-log_ratio * early * weight, half * (3 * u**2 * weight)])
    terms = dt * _integrand(boundary, x, t)
    fine, rough = terms[:, :count].sum(1), terms[:, count:].sum(1)
    return value + fine.sum(0), 2 * xp.abs(fine - rough).sum(0)


def _window(
    boundary: Boundary, distance: Array, near: Array, scheme: Scheme
) -> tuple[Array, Array, Array]:
    """The times between which the spot may be on either side, and whether it ends on the other.

    Its distance from the boundary is between a + slow·t and a + fast·t deviations at t = 1.
    """
    xp = namespace(distance)
    r, q, sigma, eta, _ = boundary.side
    c = math.sqrt(2 * math.log(10) * (scheme.digits + 2))
    a = xp.maximum(xp.abs(distance), near) / sigma
    drift = xp.where(distance < 0, q - r, r - q) / sigma
    retreat = xp.where(distance < 0, eta, -eta) * boundary.y / sigma
    slow = drift - sigma / 2 + xp.minimum(retreat, 0)
    fast = drift + sigma / 2 + xp.maximum(retreat, 0)

    # The roots in √t of a + slow·t = c√t, and of a + fast·t = −c√t.
    reach = c + xp.sqrt(xp.maximum(c * c - 4 * a * slow, 0))
    start = 2 * a / reach
    crosses = fast < 0
    reach = xp.where(crosses, c + xp.sqrt(xp.maximum(c * c - 4 * a * fast, 0)), reach)
    stop = reach / xp.maximum(2 * xp.where(crosses, -fast, slow), reach)
    return xp.minimum(start, stop) ** 2, stop**2, crosses


def _integrand(boundary: Boundary, x: Array, t: Array) -> Array:
    xp = namespace(t)
    r, q, sigma, eta, log_start, x = (v[None, None] for v in (*boundary.side, x))
    tau = xp.clip((1 - t) / boundary.horizon[None, None], xp.finfo(t.dtype).eps ** 2, 1)
    z = xp.sqrt(xp.sqrt(tau))
    # Clenshaw's recurrence.
    twice = 4 * z - 2
    later, latest = fold(
        lambda pair, coefficient: (coefficient + twice * pair[0] - pair[1], pair[0]),
        boundary.series[:0:-1, None, None],
        (0 * z, 0 * z),
    )
    y = z * (boundary.series[0, None, None] + twice / 2 * later - latest)

    deviation = sigma * xp.sqrt(t)
    d = (x - log_start + eta * y + (r - q) * t) / deviation + deviation / 2
    return r * xp.exp(-r * t) * normal_cdf(deviation - d) - q * xp.exp(x - q * t) * normal_cdf(-d)
