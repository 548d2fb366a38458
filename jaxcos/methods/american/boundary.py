"""A put's exercise boundaries, by Newton's method on their equations at the nodes.

The strike and the maturity are 1: r, q and σ stand for rT, qT and σ√T. Where a scheme has two
sides, the last axis holds every option's upper boundary and then every option's lower one.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcos.methods.american.arrays import (
    Array,
    constant,
    inverse,
    iterate,
    with_derivatives,
)
from jaxcos.methods.american.equations import Side, smooth_pasting, value_mismatch
from jaxcos.methods.american.scheme import Scheme, Tables, tables
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot

_MAX_STEPS = 30
# y/(σ√τ) as τ → 0, for a boundary that starts at r/q.
_PARABOLA = 0.639


class Boundary(NamedTuple):
    """ln B(τ) = ln X − η·z·Σₖ seriesₖ Tₖ(2z − 1), for z⁴ = min(τ/horizon, 1)."""

    side: Side
    exists: Array
    series: Array
    horizon: Array
    end: Array  # The τ at which two boundaries meet, or else 1.
    y: Array  # At the horizon.
    slope: Array  # dy/dτ there.
    error: Array  # That it brings to any price.


def solve_boundary(r: Array, q: Array, sigma: Array, scheme: Scheme) -> Boundary:
    """The boundaries for σ > 0."""
    xp = namespace(r)
    table = tables(scheme, r.dtype)
    side, exists, two, width = _sides(r, q, sigma, scheme)
    longest = _time_to_settle(constant(side), scheme)
    g, horizon, newton = _search(*constant((side, width)), longest, scheme, table)

    scaled = side.in_units_of(horizon)
    g = with_derivatives(
        lambda g: g - (newton * smooth_pasting(scaled, g, table.at_nodes)[0][None]).sum(1), g
    )
    y = scaled.sigma * g[-1]
    slope = scaled.sigma * (g[-1] / 2 + dot(table.to_slope[-1:], g)[0]) / horizon
    end = xp.ones_like(y)
    meet = horizon < longest
    if scheme.sides == 2:
        closing = xp.where(meet, constant(_both(slope)), 1)
        end = xp.where(meet, xp.minimum(horizon + (width - _both(y)) / closing, 1), 1)

    unsettled = xp.minimum(y, 1) * (math.exp(-2 * scheme.digits) / (2 * scheme.digits))
    error = _error(*constant((scaled, g)), horizon, table)
    error += xp.where((horizon < 1) & ~meet, unsettled, 0)
    error = xp.where(exists, error * xp.exp(xp.maximum(-side.r, 0)), xp.where(two, xp.inf, 0))
    series = scaled.sigma[None] * dot(table.to_series, g)
    slope = xp.where(horizon < 1, 0, slope)
    return Boundary(side, exists, series, horizon, end, y, slope, constant(error))


def _error(side: Side, g: Array, horizon: Array, table: Tables) -> Array:
    """A bound on the error of any price, before it grows at a negative rate.

    Off the boundary the price solves Black's equation exactly. So its error is the mean of the
    mismatch at the point where the spot first meets the boundary, which is sampled between nodes.
    """
    xp = namespace(g)
    r, q, sigma = (x[None] for x in side[:3])
    mismatch = value_mismatch(side, g, table.between_nodes)
    root_tau = table.at_nodes.root_tau

    def steps(x: Array) -> Array:
        return xp.abs(xp.concatenate([x[:1], x[1:] - x[:-1]]))

    # The chance of meeting it between two nodes, from the worst spot: by diffusion, or by drift.
    wait, span = 1 / horizon[None] - table.between_nodes.root_tau[:-1] ** 2, steps(root_tau**2)
    approach = xp.abs((r - q) / sigma - sigma / 2) * span + steps(root_tau * g)
    chance = xp.minimum(span / (2 * wait) + approach / xp.sqrt(wait), 1)
    # Where that chance is small it is smooth, and a mismatch that alternates in sign averages out.
    lasting = xp.abs(dot(table.to_smooth, mismatch[:-1])) + chance**4 * xp.abs(mismatch[:-1])
    return 3 * xp.minimum((chance * lasting).sum(0) + xp.abs(mismatch[-1]), xp.abs(mismatch).max(0))


def _both(x: Array) -> Array:
    """The sum over an option's two sides, on each of them."""
    return x + namespace(x).roll(x, len(x) // 2)


def _sides(r: Array, q: Array, sigma: Array, scheme: Scheme) -> tuple[Side, Array, Array, Array]:
    """The sides; which of them are solved for; where there are two; and ln(q/r) there.

    The others get a harmless market.
    """
    xp = namespace(r)
    eta = xp.concatenate([xp.ones_like(r), -xp.ones_like(r)][: scheme.sides])
    r, q, sigma = (xp.tile(x, scheme.sides) for x in (r, q, sigma))
    # Exercise gains r − qS a year, for some S between 0 and 1.
    negligible = xp.finfo(r.dtype).eps / 16
    two = (r < -negligible) & (r - q > negligible)
    exists = xp.where(two, scheme.sides == 2, (eta > 0) & (xp.maximum(r, r - q) > negligible))
    r, q = xp.where(exists, r, 0.05), xp.where(exists, q, 0)
    both = two & exists
    from_ratio = both | (q > r)
    log_ratio = xp.log(xp.where(from_ratio, r, 1) / xp.where(from_ratio, q, 1))
    eta = xp.where(exists, eta, 1)
    side = Side(r, q, xp.where(exists, sigma, 0.3), eta, xp.where(both & (eta > 0), 0, log_ratio))
    return side, exists, two, xp.where(both, -log_ratio, 1 / negligible)


def _time_to_settle(side: Side, scheme: Scheme) -> Array:
    """The τ ≤ 1 beyond which the boundary is the perpetual put's, to the scheme's digits."""
    r, q, sigma = side[:3]
    decay = r + 0.5 * ((r - q) / sigma - sigma / 2) ** 2
    return 1 / namespace(r).maximum(decay / (2 * scheme.digits), 1)


def _first_guess(side: Side, root_tau: np.ndarray) -> Array:
    """The boundary's form for small τ, bent towards the perpetual put's."""
    r, q, sigma, eta, log_start = (x[None] for x in side)
    xp = namespace(r)
    deviation = sigma * root_tau
    gain = xp.maximum(r - q, 0) * root_tau / sigma + xp.abs(r) * root_tau**2
    g = xp.sqrt(2 * xp.log(1.5 + 0.15 / gain)) + deviation / 2 + log_start / deviation
    g = xp.where(eta > 0, xp.maximum(g, _PARABOLA), _PARABOLA)

    # The perpetual boundary is 1/(1 + 1/a) = r/q/(1 + 1/b), for the roots −a and 1 + b of
    # σ²x(x − 1)/2 + (r − q)x = r. Whichever form is used has no cancellation.
    drift = xp.where(log_start < 0, q - r, r - q) / sigma - sigma / 2
    square = drift**2 + 2 * xp.where(log_start < 0, q, r)
    root = xp.sqrt(xp.maximum(square, 0)) + drift
    settles = (square > 0) & (root > 0) & (eta > 0)
    limit = xp.log1p(sigma / xp.where(settles, root, 1)) / deviation
    return xp.where(settles, -limit * xp.expm1(-g / limit), g)


def _search(
    side: Side, width: Array, longest: Array, scheme: Scheme, table: Tables
) -> tuple[Array, Array, Array]:
    """g, the horizon and the inverse Jacobian. The horizon stops where two boundaries meet."""
    xp = namespace(width)
    accuracy = max(10 ** (-scheme.digits / 2), float(xp.finfo(width.dtype).eps) ** 0.4)

    def step(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        g, horizon, _ = state
        scaled = side.in_units_of(horizon)
        miss, jacobian = smooth_pasting(scaled, g, table.at_nodes)
        newton = inverse(jacobian)
        change = xp.clip(-(newton * miss[None]).sum(1) / g, -0.5, 1)
        g, size = g * (1 + change), xp.abs(change).max(0)
        if scheme.sides == 2:
            power = xp.clip(dot(table.to_slope, g) / g, -0.5, 0.5)
            y = scaled.sigma * g[-1]
            elasticity = xp.maximum(_both(y * (power[-1] + 0.5)) / _both(y), 0.02)
            wanted = xp.maximum(xp.log(width / _both(y)) / elasticity, -1)
            # Soon after they meet the upper equation has no solution, so grow with care.
            moved = xp.minimum(horizon * xp.exp(wanted / (1 + xp.maximum(wanted, 0))), longest)
            stretch = xp.log(moved / horizon)
            g, horizon = g * xp.exp(power * stretch[None]), moved
            size = xp.maximum(size, xp.abs(stretch))
        return (g, horizon, newton), size > accuracy

    horizon = longest
    if scheme.sides == 2:
        horizon = xp.minimum(xp.minimum(width / (10 * side.sigma), 1) ** 2, longest)
    guess = _first_guess(side.in_units_of(horizon), table.at_nodes.root_tau)
    g, moved, newton = iterate(step, (guess, horizon, 0 * guess[None] * guess[:, None]), _MAX_STEPS)
    # A failed search must show in the error, but put no NaN into a finer scheme's derivatives.
    sound = xp.isfinite(g.sum(0) + newton.sum((0, 1)))
    g, newton = xp.where(sound[None], g, guess), xp.where(sound[None, None], newton, 0)
    return g, xp.where(sound, moved, horizon), newton
