"""A leg under two lognormal assets: Black's put, integrated over the normal that drives B/C."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.boundary import Curve, Pieces, cut, integrate
from jaxcos.methods.two_assets.leg import CASH, FIRST, MAX, Leg, Plan, Roles, Scheme
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.loops import varying_like


class Grid(NamedTuple):
    pieces: Pieces
    # Variance given to a put that has next to none, so that its kink has derivatives.
    blur: Any


def _plan(roles: Roles, leg: Leg) -> Plan:
    """It starts with as much blur as is usually harmless, and takes less if that shows."""
    curve, variance = _given_ratio(roles, leg)
    reach, wanted = _reach(), jnp.isfinite(roles.tol)
    end = jnp.where(wanted, reach, 0).astype(variance.dtype)

    def attempt(state: tuple[Array, ...]) -> tuple[Any, ...]:
        least, trips = state[:2]
        blur = jnp.maximum(least**2 - variance, 0)
        spread = reach * jnp.sqrt(variance + blur) + 0.5 * (variance + blur)
        grid = Grid(cut(curve, -end, end, -spread, spread), blur)
        value, density = _integrals(curve, variance, grid)
        # This is four times the first-order effect, and twice the effect at a kink.
        error = 2 * blur * density
        return least * jnp.minimum(0.1 * roles.tol / error, 0.25), trips + 1, error, value, grid

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[2] > 0.25 * roles.tol) & (state[1] < 4)

    zero = jnp.zeros_like(variance)
    blank = Grid(Pieces.blank(), zero)
    start: Any = 0.05 * jnp.sqrt(jnp.where(wanted, roles.tol, 1)), 0, zero + np.inf, zero, blank
    _, _, error, value, grid = lax.while_loop(
        unfinished, attempt, varying_like(start, (roles, leg))
    )
    a = leg.amounts(roles)[0]
    rounding = epsilon() * (8 + 2 * jnp.abs(curve.slope_b) + 2 * jnp.abs(curve.slope_c))
    return Plan(a * value, a * 4 * epsilon(), a * (error + rounding), zero, roles, grid)


def _value(plan: Plan, leg: Leg) -> Array:
    return leg.amounts(plan.roles)[0] * _integrals(*_given_ratio(plan.roles, leg), plan.grid)[0]


def _given_ratio(roles: Roles, leg: Leg) -> tuple[Curve, Array]:
    """The log-forward of D/A given the normal x that drives B/C, and the variance that is left."""
    one, two, rho = leg.model.sigma_1, leg.model.sigma_2, leg.model.rho
    apart, (a, b, c) = (1 - rho) * (1 + rho), leg.amounts(roles)

    # With an asset for A, C is cash and x is the other asset's own normal.
    own, other = (jnp.where(roles.numeraire == FIRST, *x) for x in ((one, two), (two, one)))
    by_asset = other - rho * own, -rho * own, apart * own**2

    square = (one - two) ** 2 + 2 * (1 - rho) * one * two
    moves = square > (epsilon() * (one + two)) ** 2
    per_vol = lax.rsqrt(jnp.where(moves, square, 1))
    loadings = one * (one - two + (1 - rho) * two), two * (one - two - (1 - rho) * one)
    by_cash = loadings[0] * per_vol, loadings[1] * per_vol, apart * (one * two * per_vol) ** 2

    # If B/C is fixed, the first asset's normal serves. What is left is 0, but has a derivative.
    curve = Curve(b / a, c / a, 0, 0, 0, 0, roles.join)
    share = jnp.where(curve.kinked, (c > b) == (roles.join == MAX), c / (b + c))
    locked = one, rho * two, apart * (share * two) ** 2

    slope_b, slope_c, variance = (
        jnp.where(roles.numeraire == CASH, jnp.where(moves, x, y), z)
        for x, y, z in zip(by_cash, locked, by_asset, strict=True)
    )
    slope_b, slope_c = (x * jnp.sqrt(leg.maturity) for x in (slope_b, slope_c))
    offsets = {"offset_b": -0.5 * slope_b**2, "offset_c": -0.5 * slope_c**2}
    return curve._replace(slope_b=slope_b, slope_c=slope_c, **offsets), variance * leg.maturity


def _integrals(curve: Curve, variance: Array, grid: Grid) -> Array:
    """The leg per unit of A, and twice its derivative by the variance."""
    vol = jnp.sqrt(variance + grid.blur)

    def panel(x: Array, weights: Array, height: Array, _linear: Array) -> Array:
        weights = weights * jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))
        d2 = height * (1 / vol) - 0.5 * vol
        below, tilted = (0.5 * lax.erfc(d * math.sqrt(0.5)) for d in (d2, d2 + vol))
        put = below - jnp.where(tilted > 0, jnp.exp(jnp.where(tilted > 0, height, 0)), 0) * tilted
        density = jnp.exp(-0.5 * d2 * d2) * (1 / (math.sqrt(2 * math.pi) * vol))
        return jnp.stack([(weights * put).sum(), (weights * density).sum()])

    return integrate(panel, jnp.zeros(2), curve, grid.pieces, _reach(), _reach() / vol)


def _reach() -> float:
    """The standard deviations beyond which a normal's mass, and its φ, are lost in rounding."""
    return math.sqrt(-2 * math.log(epsilon())) - 0.25


LOGNORMAL = Scheme(_plan, _value, batch=32)
