"""What a contract pays at maturity, and what it does to the value on a date."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods.finite_differences.asset import AssetNodes, Stencil
from jaxcos.methods.paths.task import PathTask
from jaxcos.numerics.arrays import stop_gradient
from jaxcos.numerics.times import falls_within
from jaxcos.term_structure import TermStructure
from jaxcos.term_structure.dated import dividends_of

# Kreiss, Thomée and Widlund (1970) smooth with a kernel that keeps a scheme's fourth order. At d
# cells from a kink of unit slope, it adds weight × (radius − d)⁵ for each radius that exceeds d.
_WEIGHT_BY_RADIUS = {1: -6.5 / 120, 2: 2 / 120, 3: -1 / 720}
_CENTRAL_DIFFERENCE = Stencil(backward=0.5, forward=0.5)
# A floor on a change per cell that is divided by. It avoids 0/0 where the gain from exercise is
# constant, and at the ends of the range, where cells have no width.
_MIN_SLOPE = 1e-15
# The time value's parabola is measured on this many nodes. Fewer see where the boundary falls in
# its cell, and more see that it is no parabola. Second derivatives are then good to about a fifth.
_NODES_BY_BOUNDARY = 4


def can_pay_early(task: PathTask, market: TermStructure, time: Array, maturity: Array) -> Array:
    """Whether exercise at a time beats a forward to maturity, at any spot in the money.

    If not, as at rates of 0, rounding alone would decide on exercise, and spoil the derivatives.
    """
    end, gains_dividend = maturity, jnp.array(False)
    if (dividends := dividends_of(market)) is not None:
        # Exercising a call gains the coming dividends. But an American can wait until the first.
        is_gained = falls_within(dividends.times, time, maturity) & (task.call > 0)
        if task.is_american:
            end = jnp.where(is_gained, dividends.times, maturity).min()
        else:
            gains_dividend = is_gained.any()
    log_growth, log_discount = market.log_growth(time, end), market.log_discount(time, end)
    # For a put the strike earns interest, and for a call the asset pays dividends.
    far_in_the_money = log_discount + task.call * log_growth < 0
    return far_in_the_money | ((1 - 2 * task.call) * log_growth > 0) | gains_dividend


def exercised(task: PathTask, nodes: AssetNodes, u: Array, spot: Array) -> Array:
    """Return the greater of `u` and the gain from exercise at `spot`, smoothed where they cross.

    Without smoothing, the error would depend on where the kink falls between two nodes. It would
    then vary erratically from level to level, and so would its derivatives.
    """
    # The advantage of exercise over continuation is bounded in units of 1 + S, so the wide cells
    # of the tails do not look like kinks.
    unit = 1 + nodes.spot
    advantage = (task.exercise_gain(spot) - u) / unit
    per_cell = jnp.abs(_CENTRAL_DIFFERENCE(stop_gradient(advantage))) + _MIN_SLOPE
    cells_from_kink = jnp.where(advantage > 0, advantage, -advantage) / per_cell
    smoothing = sum(
        weight * jnp.maximum(radius - cells_from_kink, 0) ** 5
        for radius, weight in _WEIGHT_BY_RADIUS.items()
    )
    return u + unit * (
        jnp.where(advantage > 0, advantage, 0) + jnp.where(nodes.is_inner, per_cell * smoothing, 0)
    )


def with_moving_boundary(payoff: Array, u: Array) -> Array:
    """Return an American's `payoff` unchanged, but with second derivatives for its boundary's move.

    To JAX an exercised node stays exercised, which is right for first derivatives. But the time
    value meets 0 as a parabola, so at the boundary its second derivative by any p is the limit of
    u_p²/(2 × time value). The term added here has that derivative, and a value and slope of 0.
    """
    time_value = u - payoff
    fixed = stop_gradient(time_value)
    window = (2 * _NODES_BY_BOUNDARY + 1, 1)
    is_exercised = (fixed <= 0) & (payoff > 0)
    is_near = lax.reduce_window(is_exercised, False, lax.bitwise_or, window, (1, 1), "SAME")
    is_near &= payoff > 0
    squared_move = jnp.where(is_near, (time_value - fixed) ** 2, 0).sum(axis=0)
    height = jnp.where(is_near, fixed, 0).sum(axis=0)
    return payoff + (payoff > 0) * squared_move / (4 * jnp.where(height > 0, height, jnp.inf))


def knocked_out(task: PathTask, nodes: AssetNodes, u: Array) -> Array:
    """Return `u` between the barriers, and the rebate at and beyond them."""
    assert task.levels is not None and task.payments is not None
    lower, upper = task.levels
    is_beyond = (nodes.spot <= lower) | ((nodes.spot >= upper) & (upper > 0))
    return jnp.where(is_beyond | nodes.is_absorbing, task.payments.hit, u)


def knocked_out_after(task: PathTask, nodes: AssetNodes, u: Array, paid: Array) -> Array:
    """Like `knocked_out`, for barriers that are watched once a dividend has been `paid`.

    They then lie anywhere between two nodes, so each step is smoothed, as a kink is in `exercised`.
    """
    assert task.levels is not None and task.payments is not None
    lower, upper = task.levels
    cell = jnp.where(nodes.is_inner, _CENTRAL_DIFFERENCE(nodes.spot), _MIN_SLOPE)
    alive = jnp.where(lower > 0, _smoothed_step((nodes.spot - paid - lower) / cell), 1)
    # No path is above an upper barrier that is watched at all times, so none falls onto it.
    if task.calendar is not None:
        alive -= jnp.where(upper > 0, _smoothed_step((nodes.spot - paid - upper) / cell), 0)
    hit = task.payments.hit
    return jnp.where(nodes.is_absorbing, hit, hit + alive * (u - hit))


def at_maturity(task: PathTask, nodes: AssetNodes, paid: Array | None) -> Array:
    """Return the payoff as a column, for nodes that are before any dividend `paid` at maturity."""
    spot = nodes.spot if paid is None else jnp.maximum(nodes.spot - paid, 0)
    option = exercised(task, nodes, jnp.zeros_like(spot), spot)
    if task.is_american:
        # The strike lies midway between two nodes at every level, so its kink needs no smoothing.
        cum_dividend = jnp.maximum(task.exercise_gain(nodes.spot), 0)
        if paid is None:
            return cum_dividend
        return jnp.where((paid > 0) & (task.call == 0), option, cum_dividend)
    if task.payments is None:
        return option
    unless_hit = task.payments.option * option + task.payments.survival
    watched = knocked_out(task, nodes, unless_hit)
    if paid is not None:
        watched = jnp.where(paid > 0, knocked_out_after(task, nodes, unless_hit, paid), watched)
    return jnp.where(task.payments.ends_on_date > 0, watched, unless_hit)


def _smoothed_step(cells: Array) -> Array:
    """Return the slope of a smoothed kink: 0 well below it, and 1 well above."""
    side = jnp.where(cells > 0, 1.0, -1.0)
    smoothing = sum(
        5 * weight * jnp.maximum(radius - side * cells, 0) ** 4
        for radius, weight in _WEIGHT_BY_RADIUS.items()
    )
    return (cells > 0) - side * smoothing
