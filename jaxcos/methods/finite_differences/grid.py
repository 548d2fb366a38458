"""What the finite differences fix before they refine: the ranges, and where nodes are dense.

Nothing here is differentiated. The shares below are empirical. They decide how soon the levels
agree, and not what they converge to.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.finite_differences.asset import AssetGrid, Stretching
from jaxcos.methods.finite_differences.timeline import dates_of
from jaxcos.methods.finite_differences.variance import VarianceGrid
from jaxcos.methods.paths.grid import value_bound
from jaxcos.methods.paths.task import PathTask, error_budget
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import FloatArray

# The share of the error budget that each end of the range of S may cause.
_TAIL_SHARE = 1 / 64
# These widths are in standard deviations of x until maturity. That of a barrier with dates is also
# times their spacing, since on the paths with a low variance a knock-out stays sharp that long.
_TAIL_SCALE = 0.8
_SPOT_WIDTH, _STRIKE_WIDTH = 0.6, 0.2
_DISCRETE_BARRIER_WIDTH, _CONTINUOUS_BARRIER_WIDTH = 0.3, 0.01
# The weights of the spots and of a barrier, beside the strike's 1.
_SPOT_WEIGHT, _BARRIER_WEIGHT = 0.8, 0.7
# The scale of the nodes in v, as a share of the mean variance. A barrier needs them denser near 0,
# and the more so the closer its dates are.
_VARIANCE_SCALE, _CONTINUOUS_BARRIER_VARIANCE_SCALE = 0.5, 0.15
_VARIANCE_SCALE_PER_DATE_SPACING = 30
# The highest variance has this margin, so that the range has a width even if σ is 0.
_VARIANCE_MARGIN = 1.2
# The variance is taken to be at least this, so that nodes differ even if it stays at 0.
_MIN_VARIANCE = 1e-8
# A call's measure can make κ negative. The variance's growth is then taken as at most e^8, since
# nodes over a wider range would resolve none of it.
_MAX_LOG_GROWTH = 8


class GridInputs(NamedTuple):
    """What the grid needs of a task, in shapes that depend on neither its options nor its dates."""

    maturity: FloatArray
    growth: FloatArray  #: The furthest that the rates move x, either way.
    call: FloatArray
    budget: FloatArray  #: The least error that an option is allowed, per unit of its bound.
    spots: FloatArray  #: The lowest and the highest x.
    has_strike: FloatArray  #: 0 for a rebate, whose payoff has no kink.
    levels: FloatArray | None  #: Of the lower and the upper barrier, with 0 for a missing one.
    #: The usual time between dates as a share of the maturity, or None if there are no dates.
    date_spacing: FloatArray | None

    @classmethod
    def of(cls, task: PathTask) -> Self:
        xp, x = namespace(task.spot), namespace(task.spot).log(task.spot)
        times = task.maturity * np.linspace(0, 1, 2 if task.market.is_flat else 65, dtype=x.dtype)
        date_spacing = None
        if task.calendar is not None:
            shares = xp.diff(dates_of(task)) / task.maturity
            shortest = xp.where(shares > 0, shares, 1).min()
            date_spacing = xp.minimum(1 / (shares > 0).sum(), xp.sqrt(shortest))
        return cls(
            maturity=task.maturity,
            growth=xp.abs(task.market.log_growth(0.0, times)).max(),
            call=task.call,
            budget=error_budget(task.allowed / value_bound(task)),
            spots=xp.stack([x.min(), x.max()]),
            has_strike=1.0 if task.payments is None else task.payments.option,
            levels=None if task.levels is None else xp.concatenate(task.levels),
            date_spacing=date_spacing,
        )


class Grid(NamedTuple):
    asset: AssetGrid
    variance: VarianceGrid | None
    range_error: Array  #: As a fraction of an option's `value_bound`.


def choose_grid(model: JumpDiffusion, inputs: GridInputs) -> Grid:
    variance, mean_variance = None, model.vol**2 + jnp.zeros_like(inputs.maturity)
    if model.variance is not None:
        mean, highest = _mean_and_highest_variance(model, inputs)
        mean_variance += mean
        variance = VarianceGrid.of(
            jnp.minimum(_variance_scale(inputs) * mean_variance, highest), highest
        )
    tail = _TAIL_SHARE * inputs.budget
    return Grid(_asset_grid(model, inputs, mean_variance, tail), variance, range_error=2 * tail)


def _variance_scale(inputs: GridInputs) -> FloatArray:
    if inputs.levels is None:
        return _VARIANCE_SCALE
    if inputs.date_spacing is None:
        return _CONTINUOUS_BARRIER_VARIANCE_SCALE
    return jnp.minimum(_VARIANCE_SCALE_PER_DATE_SPACING * inputs.date_spacing, _VARIANCE_SCALE)


def _asset_grid(
    model: JumpDiffusion, inputs: GridInputs, diffusion_variance: Array, tail: Array
) -> AssetGrid:
    """Return the grid in S, whose ends each cause an error of at most `tail`.

    By Doob's inequality the forward rises by the factor 1/tail with at most that probability. And
    below a fraction `tail` of the strike, the value is that close to a multiple of cash.
    """
    jump_variance = 0.0 if model.jumps is None else model.jumps.variance_rate()
    total_variance = jnp.maximum(diffusion_variance + jump_variance, _MIN_VARIANCE)
    spread = jnp.sqrt(total_variance * inputs.maturity)
    # Jumps smooth nothing on the paths that have none, so it is the diffusion that widens a kink.
    smoothing = jnp.maximum(jnp.sqrt(diffusion_variance * inputs.maturity), spread / 16)
    reach, sides = inputs.growth - jnp.log(tail), jnp.array([-1.0, 1.0])

    spots, barriers, has_barrier = inputs.spots, inputs.spots, jnp.zeros(2, bool)
    is_continuous = inputs.levels is not None and inputs.date_spacing is None
    if inputs.levels is not None:
        lower, upper = inputs.levels
        exists = jnp.stack([lower > 0, upper > lower])
        log_levels = jnp.where(exists, jnp.log(inputs.levels), sides * np.inf)
        if is_continuous:
            spots = jnp.clip(spots, *log_levels)
        has_barrier = (log_levels > spots[0] - reach) & (log_levels < spots[1] + reach)
        barriers = jnp.where(has_barrier, log_levels, spots)

    strike = jnp.where(inputs.has_strike > 0, jnp.clip(0, *(spots + sides * reach)), spots[0])
    features = jnp.stack([strike, *spots, *barriers])
    ends = jnp.stack([features.min(), features.max()]) + sides * reach
    if is_continuous:
        ends = jnp.where(has_barrier, barriers, ends)

    share = _CONTINUOUS_BARRIER_WIDTH
    if inputs.date_spacing is not None:
        share = _DISCRETE_BARRIER_WIDTH * jnp.minimum(inputs.date_spacing, _STRIKE_WIDTH)
    # Nodes at an eighth of the distance between two barriers give that corridor a few whole cells.
    corridor = jnp.where(has_barrier.all(), barriers[1] - barriers[0], np.inf)
    barrier_width = jnp.minimum(share * smoothing, corridor / 8)
    strike_width = _STRIKE_WIDTH * smoothing
    if inputs.levels is None and inputs.date_spacing is None:
        # Under a strong drift μ, all of an American's time value lies within σ²/2μ of the strike.
        strike_width /= 1 + _STRIKE_WIDTH * inputs.growth / smoothing
    centre, covered = spots.mean(), (spots[1] - spots[0]) / 2 + inputs.growth
    dense_at = [
        (centre, _SPOT_WIDTH * spread + covered, _SPOT_WEIGHT),
        (jnp.clip(strike, *ends), strike_width, inputs.has_strike),
        (barriers[0], barrier_width, _BARRIER_WEIGHT * has_barrier[0]),
        (barriers[1], barrier_width, _BARRIER_WEIGHT * has_barrier[1]),
    ]
    points, widths, weights = jnp.array(dense_at).T
    stretching = Stretching(centre, _TAIL_SCALE * spread + covered, points, widths, weights)
    return AssetGrid.of(stretching, ends, barriers, has_barrier)


def _mean_and_highest_variance(model: JumpDiffusion, inputs: GridInputs) -> tuple[Array, Array]:
    """Return the mean of v until maturity, and a v that a path passes about as rarely as allowed."""
    pieces = model.variance
    assert pieces is not None
    durations = jnp.diff(
        jnp.minimum(jnp.asarray(model.start_times), inputs.maturity), append=inputs.maturity
    )

    def through_piece(mean: Array, piece: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        duration, kappa, theta, sigma, rho = piece
        integral = theta * duration + (mean - theta) * _decayed_time(kappa, duration)
        # A call's value is weighted by the asset, which adds ρσv to the drift of the variance.
        slowest = kappa - inputs.call * jnp.maximum(rho, 0) * sigma
        at_end = mean + (kappa * theta - slowest * mean) * _decayed_time(slowest, duration)
        # √v has the volatility σ/2, and reverts at half the speed of v.
        return at_end, (integral, at_end, sigma**2 / 4 * _decayed_time(slowest, duration))

    v0 = pieces.v0 + jnp.zeros_like(inputs.maturity)
    _, (integrals, means, shocks) = lax.scan(through_piece, v0, (durations, *pieces[1:]))
    mean = jnp.maximum(integrals.sum() / inputs.maturity, _MIN_VARIANCE)
    highest_mean = jnp.maximum(jnp.maximum(v0, means.max()), mean)
    deviations = jnp.sqrt(-2 * jnp.log(inputs.budget))
    highest_vol = jnp.sqrt(highest_mean) + deviations * jnp.sqrt(shocks.sum())
    return mean, _VARIANCE_MARGIN * highest_vol**2


def _decayed_time(speed: Array, time: Array) -> Array:
    """Return (1 − e^(−speed × time))/speed, the time over which shocks to the variance add up."""
    exponent = jnp.maximum(speed * time, -_MAX_LOG_GROWTH)
    return time * jnp.where(exponent == 0, 1, -jnp.expm1(-exponent) / exponent)
