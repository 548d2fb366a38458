"""Checks of the user's arguments, and the package's warnings.

A concrete value that is invalid raises ValueError. A traced value cannot be inspected, so it passes
these checks, and the pricers give NaN wherever `Interval.holds` is false for it.
"""

import datetime
import math
import numbers
import re
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import broadcast_shapes, is_traced
from jaxcos.numerics.types import BoolArray, FloatArray


class Interval(NamedTuple):
    """The values that a number may take.

    A finite end belongs to the interval unless `open` is true. NaN and ±inf never do.
    """

    low: float = -math.inf
    high: float = math.inf
    open: bool = False

    def holds(self, value: FloatArray) -> BoolArray:
        """Return, for each element of `value`, whether it lies in the interval."""
        above = value > self.low if self.open or self.low == -math.inf else value >= self.low
        below = value < self.high if self.open or self.high == math.inf else value <= self.high
        return above & below

    def check(self, name: str, value: FloatArray | None) -> None:
        """Raise ValueError, with the first offending element, if a concrete `value` is outside."""
        # A valid Python float is the common case, and is settled without making an array.
        if value is None or (type(value) is float and self.holds(value)) or is_traced(value):
            return
        array = np.asarray(value)
        inside = self.holds(array)
        if inside.all():
            return
        index = tuple(np.argwhere(~inside)[0].tolist())
        message = f"{name} must be {self._in_words()}, got {array[index]}"
        if index:
            message += f" at index {index[0] if len(index) == 1 else index}"
        raise ValueError(message)

    def _in_words(self) -> str:
        """Return a description such as "finite and > 0" or ">= -1 and <= 1"."""
        above, below = (">", "<") if self.open else (">=", "<=")
        conditions = []
        if self.low == -math.inf or self.high == math.inf:
            conditions.append("finite")
        if self.low > -math.inf:
            conditions.append(f"{above} {self.low:g}")
        if self.high < math.inf:
            conditions.append(f"{below} {self.high:g}")
        return " and ".join(conditions)


FINITE = Interval()
NON_NEGATIVE = Interval(0.0)
POSITIVE = Interval(0.0, open=True)
#: The valid values of the arguments that the pricing functions share.
ARGUMENTS = {
    "strike": POSITIVE,
    "maturity": NON_NEGATIVE,
    "spot": POSITIVE,
    "forward": POSITIVE,
    "discount": POSITIVE,
    "rate": FINITE,
    "dividend": FINITE,
}


# A rate or a yield of 100% or more is far likelier to be an amount of cash, or a percentage.
_UNLIKELY_RATE = 1.0


class AccuracyWarning(UserWarning):
    """A result misses its tolerance, does not exist, or is in doubt.

    It is given for a price whose error estimate is above the tolerance, a price that has no implied
    vol, a fit that has not converged, and a file of quotes that fails one of the reader's checks.
    Under `jax.jit` or `jax.vmap` the values are not known, so nothing warns: read `converged` in
    the result, or look for NaN. The filters of Python's `warnings` module can silence the warning,
    or turn it into an error.

    Examples:
        A call cannot be worth more than the spot, so this price has no implied vol.

        >>> import warnings
        >>> import jaxcos as jc
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     vol = jc.implied_vol(150.0, 100.0, 1.0, spot=100.0)
        >>> float(vol), caught[0].category is jc.AccuracyWarning
        (nan, True)
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Give a warning that points at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_cash_as_rate(name: str, value: object) -> None:
    """Warn of a concrete `rate` or `dividend` that was probably not meant as a continuous rate."""
    if value is None or (type(value) is float and abs(value) < _UNLIKELY_RATE):
        return
    rates = as_real(name, value)
    if is_traced(rates):
        return
    largest = np.abs(np.nan_to_num(np.asarray(rates), posinf=0, neginf=0)).max(initial=0)
    is_list_of_pairs = isinstance(value, list) and {*map(type, value)} == {tuple}
    if is_list_of_pairs and np.shape(rates)[1:] == (2,):
        reading = f"each number in these pairs is taken as a {name} of its own"
    elif largest >= _UNLIKELY_RATE:
        reading = f"{largest:g} is taken as {largest:,.0%} a year"
    else:
        return
    warn(
        f"{name} is a continuous rate, as a decimal, so {reading}. Cash dividends go into "
        "market=Market(spot, rate, cash_dividends=[(time, amount)]), where a rate can be a Curve"
    )


def check_increasing(name: str, times: FloatArray) -> None:
    """Raise ValueError, with the first pair that is out of order, if concrete times do not rise."""
    if is_traced(times):
        return
    array = np.asarray(times)
    if len(out_of_order := np.flatnonzero(np.diff(array) <= 0)):
        first, second = array[out_of_order[0] : out_of_order[0] + 2]
        fault = "is given twice" if first == second else f"comes before {second:g}"
        raise ValueError(f"{name} must increase, but {first:g} {fault}")


def are_increasing_times(times: FloatArray) -> BoolArray:
    """Whether times, which may be traced, are finite and increase from above 0."""
    return POSITIVE.holds(times).all() & (times[1:] > times[:-1]).all()


def count(name: str, value: object) -> int:
    """Return `value` as an int. Raise ValueError unless it is a whole number above 0."""
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
    return int(value)


def vector(name: str, value: object) -> FloatArray:
    """Return `required(name, value)` with at least one axis. A concrete one is a read-only copy."""
    array = required(name, value)
    if is_traced(array):
        return jnp.atleast_1d(jnp.asarray(array, float))
    array = np.array(array, float, ndmin=1)
    array.setflags(write=False)
    return array


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which the named shapes broadcast. Raises ValueError if there is none."""
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"the shapes do not broadcast: {shapes}") from None


def required(name: str, value: object) -> FloatArray:
    """Return `as_real(name, value)` for an argument that cannot be None."""
    if value is None:
        raise ValueError(f"{name} must be a real number or an array of them, got None")
    return as_real(name, value)


def as_real(name: str, value: object) -> FloatArray:
    """Return the argument `name` as a Python float or an array, without moving it to a device.

    None and JAX's arrays are returned as they are. Anything that does not hold real numbers raises
    ValueError.
    """
    if value is None or type(value) is float or isinstance(value, Array):
        return value
    # NumPy counts a timedelta64 as an integer, whose value depends on its unit.
    if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        return float(value)
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    first = array.flat[0] if array.size else None
    if isinstance(first, np.timedelta64 | np.datetime64 | datetime.timedelta | datetime.date):
        raise ValueError(
            f"{name} must be a number, and a time is one of years, not {first!r}: divide a "
            "duration by a year, as in (expiry - today) / np.timedelta64(365, 'D'), or use "
            "Market.years"
        )
    # These kinds are floats, signed and unsigned integers, and Python objects such as Decimals.
    if array.dtype.kind in "fiuO":
        try:
            return array.astype(float, copy=False)
        except (TypeError, ValueError):
            pass
    advice = ". A Curve goes into a Market" if type(value).__name__ == "Curve" else ""
    if isinstance(first, str) and re.match(r"\d{4}-\d\d-\d\d", first):
        advice = ". Market.years turns dates into years"
    raise ValueError(f"{name} must be a real number or an array of them, got {value!r}{advice}")
