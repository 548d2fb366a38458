"""The backward recursion, from the payoff at maturity to today's Fourier coefficients."""

from jaxcos.methods.paths.events import Exercise, KnockOut
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.loops import apply_if_any, for_loop
from jaxcos.numerics.types import ComplexArray, IntArray


def roll_back(
    transition: Transition,
    event: KnockOut | Exercise,
    schedule: Schedule,
    max_steps: int | None = None,
) -> ComplexArray:
    """Return the coefficients of today's continuation value, with the axes (row, mode).

    Exercise or a knock-out today is left to the caller, who can apply it exactly at the spot.
    `max_steps` is a static bound on a traced number of steps, which reverse mode needs.
    """
    xp = namespace(event.payoff)
    step = transition.along(schedule)
    has_even_steps = schedule.knots is None

    def back_one_date(steps_done: IntArray, c: ComplexArray) -> ComplexArray:
        i = schedule.count - 1 - steps_done
        start, end = schedule.time(i), schedule.time(i + 1)
        continuation = step(i)(c)
        if has_even_steps:
            return event(continuation, start, end)
        # Nothing happens here today, nor on a date at maturity, which the payoff has covered.
        is_inner_date = (start > 0) & (end > start)
        return apply_if_any(is_inner_date, lambda c: event(c, start, end), continuation)

    rows, _, modes = event.payoff.shape
    at_maturity = xp.broadcast_to(event.payoff, (rows, transition.nodes, modes))
    if has_even_steps:
        # Only the first step has no event, so taking it outside spares the loop a branch.
        first_step = step(0)
        on_first_date = for_loop(back_one_date, schedule.count - 1, at_maturity, max_steps)
        return transition.today(first_step(on_first_date))
    return transition.today(for_loop(back_one_date, schedule.count, at_maturity, max_steps))
