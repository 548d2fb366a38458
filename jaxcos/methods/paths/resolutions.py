"""The levels of resolution of the backward recursion, and the array sizes that hold them.

A level is an index into these tables. A compiled program has a branch for each size. Under
stochastic volatility each level has its own size. Otherwise two levels share a size, and the
coarser leaves its upper modes at 0.
"""

from typing import NamedTuple

import numpy as np

#: The number of modes at each level, from 64 to 65,536, for a model with no variance.
MODES = 64 * 2 ** np.arange(11, dtype="int32")
#: The number of dates of an American's finest Bermudan at each level, from 8 to 1,024.
AMERICAN_DATES = 8 * 2 ** np.arange(8, dtype="int32")
#: An American with no variance has at most this many modes for each date. The value is empirical:
#: it balances the error of the series against that of the dates, since the work is their product.
MAX_MODES_PER_DATE = 32

# The modes, and the nodes of the variance, at each level. The pairs are empirical: a step costs
# modes × nodes², and neither error should be far below the other. Early exercise has more nodes
# than a barrier, because its boundary puts a kink in the value as a function of the variance.
_FOR_BARRIER = (64, 12), (128, 16), (256, 20), (512, 26), (1024, 32), (2048, 40), (4096, 48)
_FOR_BERMUDAN = (64, 11), (64, 16), (128, 24), (256, 34), (1024, 46), (2048, 58), (4096, 68)
_FOR_AMERICAN = (64, 11), (64, 16), (128, 24), (256, 34), (512, 48), (1024, 64), (2048, 80)


class Size(NamedTuple):
    """The static lengths of one evaluation's arrays and loops."""

    modes: int
    nodes: int = 1  #: Of the variance.
    max_dates: int = int(AMERICAN_DATES[-1])  #: Of an American's finest Bermudan.


def sizes_with_variance(is_exercised: bool, is_american: bool) -> tuple[Size, ...]:
    """Return the size of each level."""
    if is_american:
        table = _FOR_AMERICAN
    elif is_exercised:
        table = _FOR_BERMUDAN
    else:
        table = _FOR_BARRIER
    return tuple(
        Size(modes, nodes, int(AMERICAN_DATES[level])) for level, (modes, nodes) in enumerate(table)
    )


def sizes_without_variance(is_american: bool) -> tuple[Size, ...]:
    """Return every second number of modes up to the most that is used, so that less is compiled."""
    every_second = MODES[1::2] if is_american else MODES[2::2]
    return tuple(Size(modes) for modes in every_second.tolist())
