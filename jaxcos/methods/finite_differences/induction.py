"""One level's values, by backward induction from the payoff to today."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.finite_differences import events, timeline
from jaxcos.methods.finite_differences.asset import AssetNodes
from jaxcos.methods.finite_differences.dividends import before_dividend
from jaxcos.methods.finite_differences.grid import Grid
from jaxcos.methods.finite_differences.jumps import JumpTerm, before_event
from jaxcos.methods.finite_differences.stepping import Equation, State, Stepper
from jaxcos.methods.finite_differences.timeline import Grading, Period, Timeline
from jaxcos.methods.finite_differences.variance import VarianceNodes
from jaxcos.methods.paths.task import PathTask
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.numerics.loops import apply_if_any, for_loop, varying_like
from jaxcos.numerics.times import falls_within
from jaxcos.numerics.types import IntArray
from jaxcos.term_structure.dated import carried_escrow, dividends_of, escrow

# No value falls this low, so it stands for the payoff wherever exercise cannot pay.
_NO_FLOOR = -1.0


def values_today(
    model: JumpDiffusion,
    task: PathTask,
    grid: Grid,
    refinement: IntArray,
    size: int,
    reversible: bool,
) -> Array:
    """Return the value at each spot of a task of one row.

    Exercise or a knock-out on a date that is today is left to the caller, who can apply it exactly
    at the spot. `reversible` gives the loops the static lengths that reverse mode needs.
    """
    has_continuous_barrier = task.calendar is None and task.levels is not None
    asset = AssetNodes.of(grid.asset, task.levels, has_continuous_barrier, refinement, size)
    market = task.from_later_day().market
    has_escrow = escrow(market, 0.0) is not None
    equation = Equation(
        model=model,
        market=market,
        asset=asset,
        variance=grid.variance and VarianceNodes.of(grid.variance, refinement, size),
        jumps=None if model.jumps is None or has_escrow else JumpTerm.of(model.jumps, asset),
    )
    times = Timeline.of(task, model, grading_of(task))
    maturity, dividends = times.knots[-1], dividends_of(market)
    shape = len(asset.spot), 1 if equation.variance is None else len(equation.variance.v)

    paid_at_maturity = None
    if dividends is not None:
        paid_at_maturity = dividends.paid(*times.from_last(np.int32(0)).completed)
    u = jnp.broadcast_to(events.at_maturity(task, asset, paid_at_maturity), shape)
    state = State(u, jnp.zeros(shape) if task.is_american else None)
    payoff = jnp.maximum(task.exercise_gain(asset.spot), 0) if task.is_american else None

    def back_one_period(periods_done: IntArray, state: State) -> State:
        period = times.from_last(periods_done)
        u, multiplier = _before_knot(task, equation, period, maturity, state.u), state.multiplier
        floor = None
        if payoff is not None:
            can_pay = events.can_pay_early(task, market, period.start, maturity)
            floor = jnp.where((payoff > 0) & can_pay, payoff, _NO_FLOOR)
        stepper = Stepper(equation, period, refinement)

        def back_one_step(steps_done: IntArray, state: State) -> State:
            if floor is None or not reversible:
                return stepper(steps_done, state, floor)
            # Only JAX's own transforms take second derivatives by what moves the boundary.
            return stepper(steps_done, state, events.with_moving_boundary(floor, state.u))

        return for_loop(
            back_one_step, refinement, State(u, multiplier), size if reversible else None
        )

    state = varying_like(state, (model, task))
    state = for_loop(
        back_one_period, times.total, state, times.most_periods if reversible else None
    )
    return _at_spots(equation, task, state)


def grading_of(task: PathTask) -> Grading:
    if task.calendar is not None:
        return timeline.BETWEEN_DATES
    return timeline.AMERICAN if task.is_american else timeline.CONTINUOUS_BARRIER


def _before_knot(
    task: PathTask, equation: Equation, period: Period, maturity: Array, u: Array
) -> Array:
    """Return the value before all that happens at the end of a period, given that after it.

    An event comes first, then a dividend, and then the contract's date.
    """
    asset, market, dated_jumps = equation.asset, equation.market, equation.model.events
    is_acted_on = period.ends_on_date
    if task.calendar is not None and task.levels is None:
        is_acted_on &= events.can_pay_early(task, market, period.end, maturity)

    def before_date(u: Array) -> Array:
        if task.calendar is None:
            return u
        if task.levels is None:
            return jnp.where(is_acted_on, events.exercised(task, asset, u, asset.spot), u)
        return jnp.where(is_acted_on, events.knocked_out(task, asset, u), u)

    if (dividends := dividends_of(market)) is None:
        u = before_date(u)
    else:
        # A dividend at maturity is part of the payoff.
        is_paid = falls_within(dividends.times, *period.completed).any() & (period.end < maturity)
        paid = dividends.paid(*period.completed)
        after = jnp.where(is_paid, u, before_date(u))
        u = apply_if_any(is_paid, partial(before_dividend, task, asset, paid, is_acted_on), after)

    if dated_jumps is not None:
        escrowed = carried_escrow(market, period.start, period.end)
        jump = partial(before_event, dated_jumps.variance(*period.completed), asset, escrowed)
        u = apply_if_any(dated_jumps.are_between(*period.completed).any(), jump, u)
    return u


def _at_spots(equation: Equation, task: PathTask, state: State) -> Array:
    """Return the value at today's variance and the task's spots."""
    at_v0, around_v0 = state.u[:, 0], jnp.zeros(1, "int32")
    if equation.variance is not None and equation.model.variance is not None:
        in_variance = equation.variance.interpolation(equation.model.variance.v0)
        at_v0, around_v0 = in_variance(state.u), in_variance.cell + jnp.arange(2)
    in_asset = equation.asset.interpolation(task.spot)
    if state.multiplier is None:
        return in_asset(at_v0)

    # A polynomial through nodes on both sides of the exercise boundary would leave a false time
    # value at a spot that has only exercised nodes around it.
    is_exercised = (state.multiplier[:, around_v0] > 0).all(axis=1)
    is_surrounded = is_exercised[in_asset.cell] & is_exercised[in_asset.cell + 1]
    return jnp.where(is_surrounded, task.exercise_gain(task.spot), in_asset(at_v0))
