"""Which arguments are valid: an error for concrete values, a mask for traced ones."""

import datetime
import math
import numbers
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import is_traced


class Interval(NamedTuple):
    """The values that a number may take. The ends belong to it unless `open` is true."""

    low: float = -math.inf
    high: float = math.inf
    open: bool = False

    def holds(self, value: Any) -> Any:
        low, high, is_open = self
        above = value > low if is_open or low == -math.inf else value >= low
        below = value < high if is_open or high == math.inf else value <= high
        return above & below

    def check(self, name: str, value: Any) -> None:
        """Raise ValueError if a concrete `value` lies outside."""
        if value is None or (type(value) is float and self.holds(value)) or is_traced(value):
            return
        array = np.asarray(value)
        if not (inside := self.holds(array)).all():
            index = tuple(np.argwhere(~inside)[0].tolist())
            place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
            raise ValueError(f"{name} must be {self._in_words()}, got {array[index]}{place}")

    def _in_words(self) -> str:
        low, high, equal = self.low, self.high, "" if self.open else "="
        limits = [f">{equal} {low:g}"] * (low > -math.inf)
        limits += [f"<{equal} {high:g}"] * (high < math.inf)
        return " and ".join(limits if len(limits) == 2 else ["finite", *limits])


FINITE = Interval()
NON_NEGATIVE = Interval(0.0)
POSITIVE = Interval(0.0, open=True)
ARGUMENTS = {
    "strike": POSITIVE,
    "maturity": NON_NEGATIVE,
    "spot": POSITIVE,
    "forward": POSITIVE,
    "discount": POSITIVE,
    "rate": FINITE,
    "dividend": FINITE,
}


class AccuracyWarning(UserWarning):
    """A result misses its tolerance, or does not exist."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first caller outside this package."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which the named shapes broadcast. Raises ValueError if there is none."""
    try:
        return np.broadcast_shapes(*{*shapes.values()})
    except ValueError:
        raise ValueError(f"the shapes do not broadcast: {shapes}") from None


def required(name: str, value: Any) -> Any:
    """`as_real`, for an argument that cannot be left out."""
    if value is None:
        raise ValueError(f"{name} must be a real number or an array of them, got None")
    return as_real(name, value)


def as_real(name: str, value: Any) -> Any:
    """`value` as a float or an array, without moving it to a device."""
    if value is None or type(value) is float or isinstance(value, Array):
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        return float(value)
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    first = array.flat[0] if array.size else None
    if isinstance(first, np.timedelta64 | np.datetime64 | datetime.timedelta | datetime.date):
        raise ValueError(
            f"{name} must be a number, and a time is one of years, not {first!r}: divide a "
            "duration by a year, as in (expiry - today) / np.timedelta64(365, 'D')"
        )
    if array.dtype.kind in "fiuO":
        try:
            return array.astype(float, copy=False)
        except (TypeError, ValueError):
            pass
    raise ValueError(f"{name} must be a real number or an array of them, got {value!r}")
