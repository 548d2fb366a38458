"""The backward recursion, from the payoff to today's coefficients."""

from typing import Any

from jaxcos.methods.paths.events import Barrier, Exercise
from jaxcos.methods.paths.task import Schedule
from jaxcos.methods.paths.transitions import Transition
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.loops import steps, when


def roll_back(
    transition: Transition, event: Barrier | Exercise, schedule: Schedule, limit: int | None = None
) -> Any:
    """Today's value of holding on. What happens today is left to be applied at the spot."""
    xp, step = namespace(event.payoff), transition.along(schedule)

    def back(done: Any, c: Any) -> Any:
        i = schedule.count - 1 - done
        start, end = schedule.time(i), schedule.time(i + 1)
        # A date at maturity is in the payoff already.
        return when((start > 0) & (end > start), lambda c: event(c, end - start), step(i)(c))

    rows, _, modes = event.payoff.shape
    at_maturity = xp.broadcast_to(event.payoff, (rows, transition.nodes, modes))
    return transition.today(steps(back, schedule.count, at_maturity, limit))
