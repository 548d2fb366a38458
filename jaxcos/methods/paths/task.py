"""What one run of the recursion is given: options that share a maturity, rates and a side."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcos.numerics.arrays import namespace


@jax.tree_util.register_static
class Steps(int):
    """A count that stays static under `jit`, as reverse mode needs of a loop."""


class Schedule(NamedTuple):
    """The steps from today to the payoff. Each but the first starts on one of the dates."""

    count: Any
    lengths: Any  # The few lengths that steps have; None if there are many.
    knots: Any = None  # Where steps start and end; None if all have the one length.
    kinds: Any = None  # Each step's place in `lengths`.

    @classmethod
    def even(cls, count: Any, maturity: Any) -> "Schedule":
        return cls(count, (maturity / count)[None])

    def time(self, knot: Any) -> Any:
        return knot * self.lengths[0] if self.knots is None else self.knots[knot]

    @property
    def shortest(self) -> Any:
        if self.knots is None:
            return self.lengths[0]
        xp, gaps = namespace(self.knots), self.knots[1:] - self.knots[:-1]
        return xp.where(gaps > 0, gaps, self.knots[-1]).min()

    def padded(self) -> "Schedule":
        """With its count as a number, and its arrays of lengths that many schedules share."""

        def grown(array: Any, least: int, mode: Any) -> Any:
            if array is None or self.knots is None:
                return array
            length = max(least, 1 << (len(array) - 1).bit_length())
            return np.pad(array, (0, length - len(array)), mode)

        knots, kinds = grown(self.knots, 1024, "edge"), grown(self.kinds, 1024, "edge")
        return Schedule(np.int32(self.count), grown(self.lengths, 4, "constant"), knots, kinds)


class Knock(NamedTuple):
    """A barrier's terms. It pays one of three things, whose weights are 1 or 0."""

    lower: Any  # Over the strike, for each row of options; 0 if there is none.
    upper: Any
    option: Any  # The put or call, if no level was reached.
    survival: Any  # 1 at maturity, if none was.
    hit: Any  # 1 on the first date when one is.
    ends_on_date: Any  # Whether maturity is one of the dates.

    @property
    def width(self) -> Any:
        """ln(upper/lower), which is infinite with one level."""
        xp, both = namespace(self.lower, self.upper), (self.lower > 0) & (self.upper > self.lower)
        return xp.where(
            both, xp.log(xp.where(both, self.upper / xp.where(both, self.lower, 1), 1)), np.inf
        )


class Task(NamedTuple):
    """Options on a unit strike. Those in a row differ only in their spot."""

    spot: Any
    allowed: Any  # The error of each.
    maturity: Any
    rate: Any
    dividend: Any
    call: Any
    schedule: Schedule | None  # None for exercise at any time.
    terms: Knock | None = None  # None for early exercise.
    elapsed: Any = None  # 0, where theta is wanted as the derivative by it.


class Put(NamedTuple):
    """A call is a put in units of the share (Schroder, 1999), which keeps every value bounded.

    Its x is ln(K/S) in place of ln(S/K), its rates change places, and E[e^(wy)] is taken at 1 − w.
    """

    x: Any
    unit: Any
    rate: Any
    dividend: Any

    @classmethod
    def of(cls, task: Task) -> "Put":
        xp, call = namespace(task.spot), task.call
        x = xp.log(task.spot)
        as_put = x, 1, task.rate, task.dividend
        as_call = -x, task.spot, task.dividend, task.rate
        return cls(*(xp.where(call, *pair) for pair in zip(as_call, as_put, strict=True)))
