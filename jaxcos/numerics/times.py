"""Comparisons of times that allow for rounding. Each allowance is a share of the time."""

from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.types import BoolArray, FloatArray

#: A contract's date this close to its maturity is at it. The user may have summed steps or used
#: float32 to get the date, and either misses by less.
SAME_TIME = 3e-7
# A dividend or an event within this many machine epsilons of a period's end falls in that period.
# Evenly spaced dates are products, which miss the number that the user has in mind by a few.
_SAME_TIME_EPSILONS = 8
# An exercise this much before a dividend precedes it, even for `falls_within`, since this is a few
# times that function's allowance in float32.
_CLEARLY_EARLIER = 4e-6


def just_after(times: FloatArray) -> FloatArray:
    """Return the latest times that `falls_within` takes to be the same as these."""
    return times * (1 + _SAME_TIME_EPSILONS * epsilon())


def just_before(times: FloatArray) -> FloatArray:
    """Return times that are earlier by more than rounding, but by too little to earn interest."""
    return times * (1 - _CLEARLY_EARLIER)


def falls_within(times: FloatArray, start: FloatArray, end: FloatArray) -> BoolArray:
    """Whether each time is after `start` and no later than `end`, allowing for rounding."""
    return (just_after(start) < times) & (times <= just_after(end))
