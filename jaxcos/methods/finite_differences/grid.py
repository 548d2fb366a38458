"""What the finite differences fix before they refine: the ranges, and where nodes are dense.

Nothing here is differentiated. The widths and weights are empirical, from sweeps over models like
real fits. They decide how soon the levels agree, and not what those converge to.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.finite_differences.asset import AssetGrid, Stretching
from jaxcos.methods.finite_differences.timeline import dates_of
from jaxcos.methods.finite_differences.variance import VarianceGrid
from jaxcos.methods.paths.put import value_bound
from jaxcos.methods.paths.task import PathTask, error_budget
from jaxcos.methods.paths.variance import MIN_VARIANCE, effective_time
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.models.square_root import Piece
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import FloatArray
from jaxcos.term_structure.dated import dividends_of

# The share of the error budget that each end of the range of S may cause.
_TAIL_SHARE = 1 / 64
# A barrier counts if its x is within this share of the greatest exponent that a float can have.
_SHARE_OF_EXPONENTS = 0.6
# Rates that vary can carry x away and back, so the forward is looked up at this many times.
_TIMES_FOR_GROWTH = 65
# Nodes follow the spot down as dividends are paid, but no further than to this share of it.
_MIN_AFTER_DIVIDENDS = 0.1
# The scale L of `Stretching`, and the width of its dense nodes around the spots. Both are in
# standard deviations of x until maturity.
_TAIL_SCALE, _SPOT_WIDTH = 0.8, 0.6
# The weight of a barrier in `Stretching`, where that of the strike is 1.
_BARRIER_WEIGHT = 0.7
# Without a diffusion a kink stays sharp. It is taken to widen by this share of the jumps' spread.
_MIN_SMOOTHING = 1 / 16
# A barrier's width is at most this share of the distance to another, so that cells fit between.
_SHARE_OF_CORRIDOR = 1 / 8
# Jumps multiply a step's work by about this, since they add products with a dense matrix.
_WORK_WITH_JUMPS = 2.0
# The highest √v is at least this multiple of its mean path, whose nodes then have centred
# differences even if σ is 0.
_VARIANCE_MARGIN = 1.6


class GridInputs(NamedTuple):
    """What the grid needs of a task, in shapes that depend on neither its options nor its dates."""

    maturity: FloatArray
    growth: FloatArray  #: The furthest that the rates move x, either way.
    call: FloatArray
    budget: FloatArray  #: The least error that an option is allowed, per unit of its bound.
    spots: FloatArray  #: The lowest x, once any cash dividends are paid, and the highest.
    has_strike: FloatArray  #: 0 for a rebate, whose payoff has no kink.
    levels: FloatArray | None  #: Of the lower and the upper barrier, with 0 for a missing one.
    #: The usual time between dates as a share of the maturity, or None if there are no dates.
    date_spacing: FloatArray | None

    @classmethod
    def of(cls, task: PathTask) -> Self:
        xp = namespace(task.spot)
        x = xp.log(task.spot)
        times = task.maturity * np.linspace(0, 1, _TIMES_FOR_GROWTH, dtype=x.dtype)
        lowest = x.min()
        if (dividends := dividends_of(task.market)) is not None:
            after_all = task.spot.min() - dividends.paid(0.0, task.maturity)
            lowest = xp.log(xp.maximum(after_all, _MIN_AFTER_DIVIDENDS * task.spot.min()))
        date_spacing = None
        if task.calendar is not None:
            shares = xp.diff(dates_of(task)) / task.maturity
            # A single short step, such as the one to a date tomorrow, counts by its deviation.
            shortest = xp.where(shares > 0, shares, 1).min()
            date_spacing = xp.minimum(1 / (shares > 0).sum(), xp.sqrt(shortest))
        return cls(
            maturity=task.maturity,
            growth=xp.abs(task.market.log_growth(0.0, times)).max(),
            call=task.call,
            budget=error_budget(task.allowed / value_bound(task)),
            spots=xp.stack([lowest, x.max()]),
            has_strike=task.has_strike,
            levels=None if task.levels is None else xp.concatenate(task.levels),
            date_spacing=date_spacing,
        )


class Grid(NamedTuple):
    asset: AssetGrid
    variance: VarianceGrid | None
    range_error: Array  #: As a fraction of an option's `value_bound`.
    work_per_node: Array  #: In a step, as a multiple of that without jumps.


class _Concentration(NamedTuple):
    """Where a kind of contract needs its nodes. Widths are in deviations of the diffusion of x."""

    spot_weight: float  #: That of the strike is 1.
    strike_width: float
    barrier_width: FloatArray
    variance_scale: FloatArray  #: As a share of the mean variance.

    @classmethod
    def of(cls, inputs: GridInputs) -> Self:
        if inputs.levels is None:
            # The exercise boundary matters most where it passes the spots.
            return cls(spot_weight=1.2, strike_width=0.3, barrier_width=1, variance_scale=0.2)
        if inputs.date_spacing is None:
            return cls(spot_weight=0.8, strike_width=0.2, barrier_width=0.02, variance_scale=0.15)
        # On the paths with a low variance, the jump that a knock-out leaves is still sharp on the
        # next date. So its width shrinks as the spacing of the dates, and not as the root of that.
        return cls(
            spot_weight=0.8,
            strike_width=0.2,
            barrier_width=jnp.minimum(0.3 * inputs.date_spacing, 0.06),
            variance_scale=jnp.minimum(30 * inputs.date_spacing, 0.5),
        )


class _Range(NamedTuple):
    """Positions in x. A pair is for the lower and the upper side."""

    ends: Array
    spots: Array
    strike: Array  #: Or the nearest point to it in the range.
    barriers: Array
    has_barrier: Array  #: False also for one so far away that the nodes would overflow.


def choose_grid(model: JumpDiffusion, inputs: GridInputs) -> Grid:
    concentration, tail = _Concentration.of(inputs), _TAIL_SHARE * inputs.budget
    variance, mean_variance = None, model.vol**2
    if model.variance is not None:
        mean, highest = _mean_and_highest_variance(model, inputs)
        mean_variance += mean
        scale = jnp.minimum(concentration.variance_scale * mean_variance, highest)
        variance = VarianceGrid.of(scale, highest)

    jump_variance = 0.0 if model.jumps is None else model.jumps.variance_rate()
    if model.events is not None:
        jump_variance += model.events.variance(0.0, inputs.maturity) / inputs.maturity
    spread = jnp.sqrt(jnp.maximum(mean_variance + jump_variance, MIN_VARIANCE) * inputs.maturity)
    # Jumps smooth nothing on the paths that have none, so it is the diffusion that widens a kink.
    smoothing = jnp.maximum(jnp.sqrt(mean_variance * inputs.maturity), _MIN_SMOOTHING * spread)
    x = _range(inputs, tail)
    stretching = _stretching(x, concentration, inputs, spread, smoothing)
    asset = AssetGrid.of(stretching, x.ends, x.barriers, x.has_barrier)
    return Grid(
        asset, variance, 2 * tail, jnp.array(1.0 if model.jumps is None else _WORK_WITH_JUMPS)
    )


def _range(inputs: GridInputs, tail: Array) -> _Range:
    """Return a range whose ends each cause an error of at most `tail`, under any model.

    By Doob's inequality the forward rises by the factor 1/tail with at most that probability. And
    below a fraction `tail` of the strike and the barriers, the value is that close to a
    multiple of cash.
    """
    outwards = jnp.array([-1.0, 1.0])
    reach = outwards * (inputs.growth - jnp.log(tail))
    spots, barriers, has_barrier = inputs.spots, inputs.spots, jnp.zeros(2, bool)
    ends_at_barriers = inputs.levels is not None and inputs.date_spacing is None
    if inputs.levels is not None:
        lower, upper = inputs.levels
        exists = jnp.stack([lower > 0, upper > lower])
        log_levels = jnp.where(exists, jnp.log(inputs.levels), outwards * np.inf)
        spots = jnp.clip(spots, *log_levels) if ends_at_barriers else spots
        furthest = _SHARE_OF_EXPONENTS * np.log(jnp.finfo(spots.dtype).max)
        has_barrier = jnp.abs(log_levels) < furthest
        barriers = jnp.where(has_barrier, log_levels, spots)

    strike = jnp.where(inputs.has_strike > 0, jnp.clip(0, *(spots + reach)), spots[0])
    features = jnp.stack([strike, *spots, *barriers])
    ends = jnp.stack([features.min(), features.max()]) + reach
    ends = jnp.where(has_barrier & ends_at_barriers, barriers, ends)
    return _Range(ends, spots, jnp.clip(strike, *ends), barriers, has_barrier)


def _stretching(
    x: _Range, concentration: _Concentration, inputs: GridInputs, spread: Array, smoothing: Array
) -> Stretching:
    """`spread` is the deviation of x until maturity, and `smoothing` that of its diffusion."""
    corridor = jnp.where(x.has_barrier.all(), x.barriers[1] - x.barriers[0], np.inf)
    barrier_width = jnp.minimum(
        concentration.barrier_width * smoothing, _SHARE_OF_CORRIDOR * corridor
    )
    # Under a strong drift μ, all of an American's time value lies within σ²/2μ of the strike.
    strike_width = concentration.strike_width * smoothing
    strike_width /= 1 + concentration.strike_width * inputs.growth / smoothing
    centre, covered = x.spots.mean(), (x.spots[1] - x.spots[0]) / 2 + inputs.growth
    dense_at = [
        (centre, _SPOT_WIDTH * spread + covered, concentration.spot_weight),
        (x.strike, strike_width, inputs.has_strike),
        (x.barriers[0], barrier_width, _BARRIER_WEIGHT * x.has_barrier[0]),
        (x.barriers[1], barrier_width, _BARRIER_WEIGHT * x.has_barrier[1]),
    ]
    points, widths, weights = jnp.array(dense_at).T
    return Stretching(centre, _TAIL_SCALE * spread + covered, points, widths, weights)


def _mean_and_highest_variance(model: JumpDiffusion, inputs: GridInputs) -> tuple[Array, Array]:
    """Return the mean of v until maturity, and a v that paths pass as rarely as is allowed."""
    assert model.variance is not None
    v0, *by_piece = model.variance
    starts = jnp.minimum(jnp.asarray(model.start_times), inputs.maturity)
    pieces = Piece(jnp.diff(starts, append=inputs.maturity), *by_piece)

    def through_piece(mean: Array, piece: Piece) -> tuple[Array, Array]:
        duration, kappa, theta, sigma, rho = piece
        integral = theta * duration + (mean - theta) * effective_time(kappa, duration)
        # A call's value is weighted by the asset, which adds ρσv to the drift of the variance.
        slowest = kappa - inputs.call * jnp.maximum(rho, 0) * sigma
        time = effective_time(slowest, duration)
        at_end = mean + (kappa * theta - slowest * mean) * time
        # √v has the volatility σ/2, and reverts at half the speed of v.
        return at_end, jnp.stack([integral, at_end, sigma**2 / 4 * time])

    _, found = lax.scan(through_piece, v0 + jnp.zeros_like(inputs.maturity), pieces)
    integrals, means, variances_of_vol = found.T
    mean = jnp.maximum(integrals.sum() / inputs.maturity, MIN_VARIANCE)
    highest_mean = jnp.maximum(jnp.maximum(v0, means.max()), mean)
    # A normal variable passes this distance about as rarely as the budget allows.
    distance = jnp.sqrt(-2 * jnp.log(inputs.budget) * variances_of_vol.sum())
    return mean, (_VARIANCE_MARGIN * jnp.sqrt(highest_mean) + distance) ** 2
