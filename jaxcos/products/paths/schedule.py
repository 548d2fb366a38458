"""From a contract's dates to the steps of the recursion."""

from typing import Any

import numpy as np

from jaxcos.methods.paths.task import Schedule, Steps
from jaxcos.numerics.arrays import namespace, on_host, single_precision
from jaxcos.products.contract import Count
from jaxcos.products.dates import ROUNDING

# A calendar has few lengths of step, and under Heston each takes matrices that are dear to make.
_MOST_LENGTHS = 8


def starts_today(dates: Any) -> Any:
    return False if type(dates) is Count else dates[0] == 0


def ends_at(dates: Any, maturity: Any) -> Any:
    return True if type(dates) is Count else dates[-1] >= maturity * (1 - ROUNDING)


def schedules(dates: Any, maturities: Any) -> Schedule:
    """One for each of the maturities, stacked."""
    if type(dates) is Count:
        return Schedule(Steps(dates), maturities[:, None] / dates)
    xp, end = namespace(dates, maturities), maturities[:, None]
    times = xp.where(dates >= end * (1 - ROUNDING), end, dates)
    knots = xp.concatenate([xp.zeros_like(end), times, end], axis=1)
    count, gaps = Steps(len(dates) + 1), xp.diff(knots, axis=1)
    if not on_host(dates):
        return Schedule(count, None, knots)
    if on_host(maturities):
        alike = gaps / end
    else:
        # The last two steps may move with the maturity.
        alike = np.concatenate([np.diff(dates, prepend=0)[:-1] / (dates[-1] or 1), [-1, -2]])[None]
    alike = np.round(alike, 6 if single_precision() else 12)
    _, first, kinds = np.unique(alike, return_index=True, return_inverse=True, axis=1)
    if len(first) > _MOST_LENGTHS:
        return Schedule(count, None, knots)
    return Schedule(
        count, gaps[:, first], knots, np.tile(kinds.astype("int32").ravel(), (len(end), 1))
    )
