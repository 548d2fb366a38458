"""One level's values, by backward induction from the payoff to today."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.finite_differences import events, timeline
from jaxcos.methods.finite_differences.asset import AssetNodes
from jaxcos.methods.finite_differences.grid import Grid
from jaxcos.methods.finite_differences.jumps import JumpTerm, before_event
from jaxcos.methods.finite_differences.stepping import Equation, State, Stepper
from jaxcos.methods.finite_differences.timeline import Grading, Timeline
from jaxcos.methods.finite_differences.variance import VarianceNodes
from jaxcos.methods.paths.task import PathTask
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.numerics.arrays import take
from jaxcos.numerics.loops import apply_if_any, for_loop, varying_like
from jaxcos.numerics.types import IntArray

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
    equation = Equation(
        model=model,
        market=task.market.after(0.0 if task.elapsed is None else task.elapsed),
        asset=asset,
        variance=grid.variance and VarianceNodes.of(grid.variance, refinement, size),
        jumps=None if model.jumps is None else JumpTerm.of(model.jumps, asset),
    )
    times = Timeline.of(task, model, grading_of(task))
    shape = len(asset.spot), 1 if equation.variance is None else len(equation.variance.v)

    payoff = None
    if task.is_american:
        # The strike lies midway between two nodes at every level, so its kink needs no smoothing.
        payoff = jnp.maximum(task.exercise_gain(asset.spot), 0)
        state = State(jnp.broadcast_to(payoff, shape), jnp.zeros(shape))
    else:
        state = State(jnp.broadcast_to(events.at_maturity(task, asset), shape))

    def can_pay_early(time: Array) -> Array:
        market, maturity = equation.market, times.knots[-1]
        rates = market.log_growth(time, maturity), market.log_discount(time, maturity)
        return events.can_pay_early(task, *rates)

    def back_one_period(periods_done: IntArray, state: State) -> State:
        period, (u, multiplier) = times.from_last(periods_done), state
        if task.calendar is not None and task.levels is not None:
            u = jnp.where(period.ends_on_date, events.knocked_out(task, asset, u), u)
        elif task.calendar is not None:
            is_exercised = period.ends_on_date & can_pay_early(period.end)
            u = jnp.where(is_exercised, events.exercised(task, asset, u), u)
        if model.events is not None:
            # An event comes before a date at the same time, and so after it on the way back.
            interval = take(times.knots, period.interval), take(times.knots, period.interval + 1)
            has_event = period.ends_on_knot & model.events.are_between(*interval).any()
            u = apply_if_any(
                has_event, partial(before_event, model.events.variance(*interval), asset), u
            )
        floor = None
        if payoff is not None:
            floor = jnp.where((payoff > 0) & can_pay_early(period.start), payoff, _NO_FLOOR)
        stepper = Stepper(equation, period, refinement)

        def back_one_step(steps_done: IntArray, state: State) -> State:
            if floor is None or not reversible:
                return stepper(steps_done, state, floor)
            # Only JAX's own transforms take second derivatives by what moves the boundary.
            return stepper(steps_done, state, events.with_moving_boundary(floor, state.u))

        return for_loop(
            back_one_step, refinement, State(u, multiplier), size if reversible else None
        )

    most_periods = times.grading.most_periods(len(times.counts)) if reversible else None
    state = varying_like(state, (model, task))
    state = for_loop(back_one_period, times.later[0] + times.counts[0], state, most_periods)
    return _at_spots(equation, task, state)


def grading_of(task: PathTask) -> Grading:
    if task.calendar is not None:
        return timeline.BETWEEN_DATES
    return timeline.AMERICAN if task.is_american else timeline.CONTINUOUS_BARRIER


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
