"""A contract's `dates`: a count n, which means T/n, 2T/n … T, or increasing times in years."""

from typing import Any

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced, namespace
from jaxcos.products.contract import Count

#: A date this close to maturity, relatively, is at it. Sums of steps and float32 miss by less.
ROUNDING = 3e-7


def check_dates(dates: Any, maturity: Any = None, *, least: int = 1) -> None:
    """Raise ValueError unless there are `least` dates, in order and none past `maturity`."""
    if type(dates) is not Count and np.ndim(dates) != 1:
        raise ValueError(
            f"dates must be a whole count or a list of increasing times in years, got {dates}"
        )
    if (count := dates if type(dates) is Count else len(dates)) < least:
        raise ValueError(f"there must be at least {least} of dates, got {count}")
    if type(dates) is Count or is_traced(dates) or not count:
        return
    checks.NON_NEGATIVE.check("dates", times := np.asarray(dates))
    if len(late := np.flatnonzero(np.diff(times) <= 0)):
        first, second = times[late[0] : late[0] + 2]
        raise ValueError(f"dates must increase, but {first:g} comes before {second:g}")
    if maturity is None or is_traced(maturity) or not np.size(maturity):
        return
    if times[-1] > (shortest := np.min(np.asarray(maturity))) * (1 + ROUNDING):
        raise ValueError(f"dates must not pass maturity, got {times[-1]:g} after {shortest:g}")


def dates_are_valid(dates: Any, maturity: Any) -> Any:
    """What `check_dates` asks of concrete times, as a mask in the shape of `maturity`."""
    if type(dates) is Count or not len(dates):
        return True
    ordered = (dates[0] >= 0) & namespace(dates).all(dates[1:] > dates[:-1])
    return ordered & (dates[-1] <= maturity * (1 + ROUNDING))
