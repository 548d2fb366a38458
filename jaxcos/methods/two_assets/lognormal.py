"""A component under two lognormal assets, as an integral of Black's formula.

Let x be the standard normal variable that drives ln(B/C), with A as the numeraire. Given x, D/A is
lognormal, so the component is Black's put with the strike 1 and the log-forward h(x).

The variance that is left in that put can be 0, as at a correlation of ±1. The put then has a kink,
and its second derivatives are lost. So it is smoothed by a floor on its standard deviation.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, Trial, Verdict, Workload
from jaxcos.methods.two_assets.boundary import ExerciseBoundary
from jaxcos.methods.two_assets.component import Amount, Combination, ComponentSolver, ComponentTask
from jaxcos.methods.two_assets.quadrature import Panel, Segments, find_segments, integrate
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.normal import normal_cdf

# The share of the tolerance that smoothing may use.
_SMOOTHING_SHARE = 0.25
# The first floor, over √tol. It keeps within that share unless the density of ln(D/A) at the money
# exceeds 50.
_FIRST_FLOOR = 0.05
# At a kink the error is proportional to the floor. The next floor aims at this share of the
# tolerance, which is below the share allowed so that one more trial is usually enough.
_TARGET_SHARE = 0.1
# Each floor is at most this fraction of the one before, so that a near miss still makes progress.
_MAX_FLOOR_RATIO = 0.25
# Refinement ends after this many trials, since a tolerance near rounding may never be met.
_MAX_TRIALS = 4


class _Indicators(NamedTuple):
    """Estimates of two errors, per unit of A."""

    smoothing_error: Array
    rounding_error: Array


class _Regression(NamedTuple):
    """ln(B/A) and ln(C/A) regressed on x, over one year."""

    slope_b: Array
    slope_c: Array
    residual_variance: Array  # That of ln(D/A), given x.


@dataclasses.dataclass(frozen=True)
class LognormalQuadrature(ComponentSolver):
    """The solver for two lognormal assets.

    A level is the floor on the standard deviation of the conditional put. The first level smooths
    as much as is usually harmless, and later ones smooth less if the error shows. The history of
    the error control is the number of the trial.
    """

    takes_one_option = True

    @property
    def workload(self) -> Workload:
        return Workload.QUADRATURE

    def first_level(self, task: ComponentTask, grid: None) -> Control:
        is_wanted = self.is_wanted(task)
        floor = _FIRST_FLOOR * jnp.sqrt(jnp.where(is_wanted, task.tol, 1))
        return Control(level=floor, unfinished=is_wanted, history=jnp.int32(1))

    def evaluate(
        self, model: Model, task: ComponentTask, grid: None, level: Array, execution: Execution
    ) -> Trial:
        boundary, variance = _conditional_put(model, task)
        frozen_boundary, frozen_variance = lax.stop_gradient((boundary, variance))
        added_variance = jnp.maximum(level**2 - frozen_variance, 0)
        smoothed_variance = frozen_variance + added_variance

        # An unwanted component gets an empty interval, and so no panels.
        x_max = jnp.where(self.is_wanted(task), _normal_cutoff(), 0).astype(variance.dtype)
        # Beyond ±h_max, both d₁ and d₂ of Black's formula are past the cutoff.
        h_max = _normal_cutoff() * jnp.sqrt(smoothed_variance) + 0.5 * smoothed_variance
        segments = find_segments(frozen_boundary, -x_max, x_max, -h_max, h_max)
        value, density = _value_and_density(boundary, segments, variance + added_variance)

        # The value's derivative by the variance is half the density. So this estimate is four times
        # the first-order effect of the smoothing, and twice its effect at a kink.
        smoothing_error = 2 * added_variance * density
        # The exponentials in h magnify rounding by their slopes. The factors are empirical.
        epsilons = 8 + 2 * jnp.abs(boundary.slope_b) + 2 * jnp.abs(boundary.slope_c)
        return Trial(task.unit * value, _Indicators(smoothing_error, epsilon() * epsilons))

    def judge(
        self, task: ComponentTask, grid: None, control: Control | None, trial: Trial
    ) -> Verdict:
        assert control is not None
        smoothing_error, rounding_error = trial.indicators
        unit = task.unit
        solution = Solution.of(
            trial.value,
            range_error=unit * 4 * epsilon(),  # This covers the normal's mass beyond the cutoff.
            series_error=unit * (smoothing_error + rounding_error),
            terms=0,
            allowed=unit * task.tol,
        )
        trials = control.history
        floor_ratio = jnp.minimum(_TARGET_SHARE * task.tol / smoothing_error, _MAX_FLOOR_RATIO)
        unfinished = (smoothing_error > _SMOOTHING_SHARE * task.tol) & (trials < _MAX_TRIALS)
        next_control = Control(control.level * floor_ratio, unfinished, history=trials + 1)
        return Verdict(solution, accepted=True, control=next_control)


def _conditional_put(model: Model, task: ComponentTask) -> tuple[ExerciseBoundary, Array]:
    """The log-forward h(x) of D/A given x, and the variance of ln(D/A) that is left."""
    a, b, c = task.amounts
    boundary = ExerciseBoundary(
        b / a, c / a, slope_b=0, slope_c=0, offset_b=0, offset_c=0, combination=task.combination
    )
    regression = _regress(model, task, boundary.has_kink)
    slope_b = regression.slope_b * jnp.sqrt(task.maturity)
    slope_c = regression.slope_c * jnp.sqrt(task.maturity)
    # B/A and C/A are martingales under the numeraire A, so each exponential has the mean 1.
    boundary = boundary._replace(
        slope_b=slope_b, slope_c=slope_c, offset_b=-0.5 * slope_b**2, offset_c=-0.5 * slope_c**2
    )
    return boundary, regression.residual_variance * task.maturity


def _regress(model: Model, task: ComponentTask, has_kink: Array) -> _Regression:
    """The regression on x, which has one formula for each of three cases."""
    vol_1, vol_2, rho = model.lognormal_vols()  # type: ignore[misc]
    # 1 − ρ², and the covariances below, are arranged so that they do not cancel as ρ nears 1.
    unexplained = (1 - rho) * (1 + rho)

    # If A is an asset, then C is cash and x is the normal variable of the other asset, B.
    a_is_first_asset = task.numeraire == Amount.FIRST_ASSET
    vol_a = jnp.where(a_is_first_asset, vol_1, vol_2)
    vol_b = jnp.where(a_is_first_asset, vol_2, vol_1)
    if_a_is_asset = _Regression(vol_b - rho * vol_a, -rho * vol_a, unexplained * vol_a**2)

    # If A is cash, then B/C is the ratio of the two assets.
    ratio_variance = (vol_1 - vol_2) ** 2 + 2 * (1 - rho) * vol_1 * vol_2
    ratio_varies = ratio_variance > (epsilon() * (vol_1 + vol_2)) ** 2
    per_ratio_vol = lax.rsqrt(jnp.where(ratio_varies, ratio_variance, 1))
    covariance_1 = vol_1 * (vol_1 - vol_2 + (1 - rho) * vol_2)
    covariance_2 = vol_2 * (vol_1 - vol_2 - (1 - rho) * vol_1)
    if_ratio_varies = _Regression(
        slope_b=covariance_1 * per_ratio_vol,
        slope_c=covariance_2 * per_ratio_vol,
        residual_variance=unexplained * (vol_1 * vol_2 * per_ratio_vol) ** 2,
    )

    # If that ratio is constant, x is the first asset's normal variable. The residual variance is
    # then 0, but it has a derivative by ρ, which comes from the second asset's share of D.
    _, b, c = task.amounts
    d_is_c = (c > b) == (task.combination == Combination.MAX)
    share_of_c = jnp.where(has_kink, d_is_c, c / (b + c))
    if_ratio_is_constant = _Regression(vol_1, rho * vol_2, unexplained * (share_of_c * vol_2) ** 2)

    def select(varying: Array, constant: Array, of_asset: Array) -> Array:
        of_cash = jnp.where(ratio_varies, varying, constant)
        return jnp.where(task.numeraire == Amount.CASH, of_cash, of_asset)

    return jax.tree.map(select, if_ratio_varies, if_ratio_is_constant, if_a_is_asset)


def _value_and_density(boundary: ExerciseBoundary, segments: Segments, variance: Array) -> Array:
    """The component's value per unit of A, stacked with the density of ln(D/A) at 0."""
    deviation = jnp.sqrt(variance)

    def panel_sum(panel: Panel) -> Array:
        x, h = panel.x, panel.log_moneyness
        weights = panel.weights * jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))
        d2 = h * (1 / deviation) - 0.5 * deviation
        tail_2 = normal_cdf(-d2)
        tail_1 = normal_cdf(-(d2 + deviation))
        # Where N(−d₁) underflows, exp(h) may overflow, and their product would be NaN.
        forward = jnp.where(tail_1 > 0, jnp.exp(jnp.where(tail_1 > 0, h, 0)), 0)
        put = tail_2 - forward * tail_1
        density = jnp.exp(-0.5 * d2 * d2) * (1 / (math.sqrt(2 * math.pi) * deviation))
        return jnp.stack([(weights * put).sum(), (weights * density).sum()])

    # A normal density holds no frequency above the cutoff over its standard deviation.
    cutoff = _normal_cutoff()
    zero = jnp.zeros(2)
    return integrate(
        panel_sum, zero, boundary, segments, frequency_x=cutoff, frequency_h=cutoff / deviation
    )


def _normal_cutoff() -> float:
    """The x beyond which a standard normal's mass and characteristic function are negligible.

    exp(−x²/2) equals the machine epsilon at the square root below. The mass of the tails is several
    times smaller than that exponential, which allows a quarter of a standard deviation less.
    """
    return math.sqrt(-2 * math.log(epsilon())) - 0.25
