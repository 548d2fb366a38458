"""A contract's `dates`: a count n, which means T/n, 2T/n … T, or increasing times in years."""

from typing import Annotated, Any, TypeAlias

import numpy as np

from jaxcos.checks import check_increasing
from jaxcos.numerics.arrays import is_traced, namespace
from jaxcos.numerics.times import SAME_TIME
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.products.contract import Count

Dates: TypeAlias = Annotated[Any, "a count of evenly spaced dates, or a vector of times in years"]


def count_of(dates: Dates) -> int:
    return int(dates) if type(dates) is Count else len(dates)


def starts_today(dates: Dates | None) -> BoolArray:
    """Whether today is one of the dates. Here and below, None stands for all times."""
    if dates is None:
        return True
    return False if type(dates) is Count else dates[0] == 0


def ends_at(dates: Dates | None, maturity: FloatArray) -> BoolArray:
    return dates is None or type(dates) is Count or dates[-1] >= maturity * (1 - SAME_TIME)


def check_dates(dates: Dates, least: int = 1) -> None:
    """Raise ValueError unless there are at least `least` dates, and concrete ones are in order."""
    if type(dates) is not Count and np.ndim(dates) != 1:
        raise ValueError(
            f"dates must be a whole count or a list of increasing times in years, got {dates}"
        )
    if count_of(dates) < least:
        raise ValueError(f"there must be at least {least} of dates, got {count_of(dates)}")
    if type(dates) is not Count:
        check_increasing("dates", dates)


def check_not_after(name: str, times: Dates | None, maturity: FloatArray) -> None:
    """Raise ValueError if a concrete time passes a concrete maturity."""
    if times is None or type(times) is Count or is_traced(times) or is_traced(maturity):
        return
    last = np.max(np.asarray(times), initial=0)
    shortest = np.min(np.asarray(maturity), initial=np.inf)
    if not is_not_after(last, shortest):
        raise ValueError(f"{name} must not pass maturity, got {last:g} after {shortest:g}")


def is_not_after(time: FloatArray, maturity: FloatArray) -> BoolArray:
    return time <= maturity * (1 + SAME_TIME)


def are_in_order(dates: Dates) -> BoolArray:
    return True if type(dates) is Count else namespace(dates).all(dates[1:] > dates[:-1])


def are_valid(dates: Dates | None, maturity: FloatArray) -> BoolArray:
    """What the checks above ask of concrete dates, as a mask in the shape of `maturity`."""
    if dates is None or type(dates) is Count or not len(dates):
        return True
    return are_in_order(dates) & is_not_after(dates[-1], maturity)
