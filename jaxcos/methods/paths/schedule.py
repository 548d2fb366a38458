"""From a contract's dates to the steps of a recursion."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxcos.numerics.arrays import namespace, on_host, single_precision, stop_gradient
from jaxcos.numerics.times import SAME_TIME
from jaxcos.numerics.types import FloatArray, IntArray

# Under Heston each length of step has its own matrices. Up to this many lengths, which covers a
# calendar of business days, they are made once and stored. Beyond it they would take much memory.
_MAX_LENGTHS = 8
# Padded calendars have room for at least four years of daily dates, and for a week's step lengths.
_PADDED_DATES, _PADDED_LENGTHS = 1024, 4


@jax.tree_util.register_static
class StaticCount(int):
    """A count that stays static under `jit`, as reverse mode needs of a loop's length."""


class Schedule(NamedTuple):
    """The steps from today to maturity. Each but the first starts on one of the dates."""

    count: IntArray
    lengths: FloatArray | None  #: The few distinct lengths of the steps; None if there are many.
    knots: FloatArray | None = None  #: Where steps start and end; None if all have one length.
    kinds: IntArray | None = None  #: For each step, the index of its length in `lengths`.

    @classmethod
    def even(cls, count: IntArray, maturity: FloatArray) -> Self:
        return cls(count, (maturity / count)[None])

    @classmethod
    def through(
        cls,
        times: FloatArray,
        blocks: IntArray,
        per_block: IntArray,
        maturity: FloatArray,
        max_steps: int,
    ) -> Self:
        """Steps that end on each of the `times` before maturity, and are even in between.

        There are about `blocks` blocks of `per_block` steps, and at least one from a time to the
        next. `max_steps` is a static bound on the number of steps.
        """
        xp = namespace(times, blocks, per_block, maturity)
        ends = _knots(xp.sort(times), maturity)
        spans = xp.diff(ends)
        wanted = xp.round(stop_gradient(spans / maturity) * blocks)
        counts = per_block * xp.where(spans > 0, xp.maximum(wanted, 1), 0).astype("int32")
        lengths = spans / xp.maximum(counts, 1)
        index, passed = np.arange(max_steps + 1, dtype="int32"), xp.cumsum(counts, dtype="int32")
        kinds = xp.minimum((passed[None] <= index[:, None]).sum(axis=1), len(spans) - 1)
        knots = ends[kinds] + (index - (passed - counts)[kinds]) * lengths[kinds]
        return cls(passed[-1], lengths, xp.where(index < passed[-1], knots, maturity), kinds)

    def time(self, knot: IntArray) -> FloatArray:
        """The time at which the step of this number starts."""
        if self.knots is not None:
            return self.knots[knot]
        assert self.lengths is not None
        return knot * self.lengths[0]

    @property
    def length_count(self) -> int:
        """The number of lengths of step. Under stochastic volatility each has its own matrices."""
        return int(self.count) if self.lengths is None else len(self.lengths)

    @property
    def shortest(self) -> FloatArray:
        """The length of the shortest step that takes any time."""
        if self.knots is None:
            return self.time(1)
        gaps = self.knots[1:] - self.knots[:-1]
        return namespace(gaps).where(gaps > 0, gaps, self.knots[-1]).min()


class Calendar(NamedTuple):
    """A contract's dates, which give a `Schedule` for any maturity."""

    steps: IntArray  #: Listed dates have one more step than dates, from the last to maturity.
    dates: FloatArray | None = None  #: None if the steps are even.
    examples: IntArray | None = None  #: One step of each distinct length, if there are few.
    kinds: IntArray | None = None  #: For each step, the index of its length in `examples`.

    @classmethod
    def of(cls, dates: int | FloatArray, maturities: FloatArray) -> Self:
        """For a count of even dates, or listed ones. Only known dates show which steps match."""
        if isinstance(dates, int):
            return cls(StaticCount(dates))
        calendar = cls(StaticCount(len(dates) + 1), dates)
        if not on_host(dates):
            return calendar
        if on_host(maturities) and len(distinct := np.unique(maturities)) == 1:
            shares = np.diff(_knots(dates, distinct[0])) / distinct[0]
        else:
            # The last two steps depend on the maturity, so each gets a length that no other has.
            shares = np.append(np.diff(dates, prepend=0)[:-1] / (dates[-1] or 1), [-1, -2])
        rounded = np.round(shares, 6 if single_precision() else 12)
        _, examples, kinds = np.unique(rounded, return_index=True, return_inverse=True)
        if len(examples) > _MAX_LENGTHS:
            return calendar
        return calendar._replace(examples=examples, kinds=kinds)

    def until(self, maturity: FloatArray) -> Schedule:
        if self.dates is None:
            return Schedule.even(self.steps, maturity)
        knots = _knots(self.dates, maturity)
        if self.examples is None or self.kinds is None:
            return Schedule(self.steps, None, knots)
        # The engine passes every array of a task as floats.
        examples, kinds = self.examples.astype("int32"), self.kinds.astype("int32")
        return Schedule(self.steps, (knots[1:] - knots[:-1])[examples], knots, kinds)

    def listed(self, maturity: FloatArray) -> Self:
        """The same dates as a plain list, which says nothing of the steps that are alike."""
        dates = self.dates
        if dates is None:
            dates = maturity * (np.arange(1, self.steps + 1) / self.steps).astype(maturity.dtype)
        return type(self)(StaticCount(len(dates) + 1), dates)

    def padded(self) -> Self:
        """The same concrete calendar, in shapes that many others share, and with a traced count."""
        padded = self._replace(steps=np.int32(self.steps))
        if self.dates is None:
            return padded
        # Dates at infinity fall on the maturity, so the last of the added steps takes no time.
        dates = _padded_to_power_of_two(np.append(self.dates, np.inf), _PADDED_DATES, np.inf)
        if self.examples is None or self.kinds is None:
            return padded._replace(dates=dates)
        examples = _padded_to_power_of_two(self.examples, _PADDED_LENGTHS, len(dates))
        return padded._replace(
            dates=dates, examples=examples, kinds=_padded_to_power_of_two(self.kinds, len(dates), 0)
        )


def _knots(dates: FloatArray, maturity: FloatArray) -> FloatArray:
    """0, the dates and the maturity. A date at or after the maturity is moved onto it."""
    xp = namespace(dates, maturity)
    end = xp.reshape(maturity, 1)
    times = xp.where(dates >= end * (1 - SAME_TIME), end, dates)
    return xp.concatenate([xp.zeros_like(end), times, end])


def _padded_to_power_of_two(array: np.ndarray, least: int, filler: float) -> np.ndarray:
    """`array`, filled up to a power of two of at least `least` entries."""
    length = max(least, 1 << (len(array) - 1).bit_length())
    return np.pad(array, (0, length - len(array)), constant_values=filler)
