"""The backward recursion, from the payoff to today's coefficients."""

from typing import Any

from jaxcos.methods.paths.events import Barrier, Exercise
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.loops import apply_if, for_loop


def roll_back(
    transition: Transition, event: Barrier | Exercise, schedule: Schedule, limit: int | None = None
) -> Any:
    """Today's value of holding on. What happens today is left to be applied at the spot."""
    xp, step = namespace(event.payoff), transition.along(schedule)

    def back(done: Any, c: Any) -> Any:
        i = schedule.count - 1 - done
        start, end, held = schedule.time(i), schedule.time(i + 1), step(i)(c)
        if schedule.knots is None:
            return event(held, start, end)
        # A listed date may be today, or at maturity and so in the payoff already.
        return apply_if((start > 0) & (end > start), lambda c: event(c, start, end), held)

    rows, _, modes = event.payoff.shape
    c = xp.broadcast_to(event.payoff, (rows, transition.nodes, modes))
    if schedule.knots is None:
        return transition.today(step(0)(for_loop(back, schedule.count - 1, c, limit)))
    return transition.today(for_loop(back, schedule.count, c, limit))
