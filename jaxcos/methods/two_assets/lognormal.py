"""A leg under two lognormal assets: Black's put, integrated over the normal that drives B/C."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, Trial, Verdict, Workload
from jaxcos.methods.two_assets.boundary import Curve, Pieces, cut, integrate
from jaxcos.methods.two_assets.leg import CASH, FIRST, MAX, Leg, LegSolver, LegTask, Roles
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon

_MOST_ATTEMPTS = 4


class Grid(NamedTuple):
    pieces: Pieces
    # Variance given to a put that has next to none, so that its kink has derivatives.
    blur: Any


class _Indicators(NamedTuple):
    error: Array  # From the smoothing, per unit of A.
    rounding: Array


@dataclasses.dataclass(frozen=True)
class LognormalQuadrature(LegSolver):
    """A level is the least standard deviation that the conditional put is given.

    The first level has as much smoothing as is usually harmless. Later ones have less, if it shows.
    """

    @property
    def workload(self) -> Workload:
        return Workload.QUADRATURE

    def first_level(self, task: LegTask, grid: None) -> Control:
        wanted = self.is_wanted(task)
        return Control(0.05 * jnp.sqrt(jnp.where(wanted, task.tol, 1)), wanted, jnp.int32(1))

    def evaluate(
        self, model: Model, task: LegTask, grid: None, level: Array, execution: Execution
    ) -> Trial:
        curve, variance = _given_ratio(task.roles, task.leg(model))
        fixed_curve, fixed_variance = lax.stop_gradient((curve, variance))
        reach, blur = _reach(), jnp.maximum(level**2 - fixed_variance, 0)
        end = jnp.where(self.is_wanted(task), reach, 0).astype(variance.dtype)
        spread = reach * jnp.sqrt(fixed_variance + blur) + 0.5 * (fixed_variance + blur)
        pieces = cut(fixed_curve, -end, end, -spread, spread)
        value, density = _integrals(curve, variance, Grid(pieces, blur))
        rounding = epsilon() * (8 + 2 * jnp.abs(curve.slope_b) + 2 * jnp.abs(curve.slope_c))
        # This is four times the first-order effect of the smoothing, and twice its effect at a kink.
        return Trial(task.unit * value, _Indicators(2 * blur * density, rounding))

    def judge(self, task: LegTask, grid: None, control: Control | None, trial: Trial) -> Verdict:
        assert control is not None
        (error, rounding), unit, attempts = trial.indicators, task.unit, control.history
        solution = Solution.of(
            trial.value, unit * 4 * epsilon(), unit * (error + rounding), 0, unit * task.tol
        )
        level = control.level * jnp.minimum(0.1 * task.tol / error, 0.25)
        unfinished = (error > 0.25 * task.tol) & (attempts < _MOST_ATTEMPTS)
        return Verdict(solution, True, Control(level, unfinished, attempts + 1))


def _given_ratio(roles: Roles, leg: Leg) -> tuple[Curve, Array]:
    """The log-forward of D/A given the normal x that drives B/C, and the variance that is left."""
    one, two, rho = leg.model.lognormal_vols()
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
