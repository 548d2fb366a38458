"""Steps in the at-the-money variance from one expiry to the next, as an announcement leaves them.

The *forward variance* of an interval between two expiries is the rise of vol² × maturity over it,
per year. A diffusion changes that gradually, whereas an event raises it in one interval alone.
The thresholds are empirical: they pass index chains, whose weekends and data releases make small
steps, and catch the earnings of a stock.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.market.quotes import Quotes

# A step is the variance of a move of at least this size, and of at least this many ordinary days.
# In a crisis, a weekday among weekends has the first but not the second.
_MIN_MOVE, _MIN_DAYS = 0.025, 3
# Without the step, the later expiry's vol would be lower by at least this share.
_MIN_SHARE_OF_VOL = 0.06
# Over a longer interval, in years, a step cannot be told from a hump in the term structure.
_LONGEST_INTERVAL = 0.3
# The last interval has no later one to show that the forward variance falls back. So it is compared
# with this multiple of the one before.
_LAST_INTERVAL_MARGIN = 2
# A smile shows its level if it ends no further than this many standard deviations from the forward.
_NEAR_THE_MONEY = 0.5
# A model has not followed a step if it misses at least this share of it.
_MIN_MISSED = 0.5


class _Step(NamedTuple):
    start: float  # The maturity before it.
    end: float
    move: float  # The standard deviation of one jump that would add as much variance.


def notes_on_steps(residuals: np.ndarray, quotes: Quotes) -> list[str]:
    """A sentence for each step that the fit with these residuals does not follow."""
    return [
        f"The variance steps up between the expiries in {365 * start:.0f} and {365 * end:.0f} "
        f"days, as by one move of {move:.1%}, and the model does not follow it. If earnings or "
        "other news are due then, give their date with --events (events=)."
        for start, end, move in _missed_steps(residuals, quotes)
    ]


def _missed_steps(residuals: np.ndarray, quotes: Quotes) -> list[_Step]:
    maturity, quoted, fitted = _at_the_money_variances(residuals, quotes)
    lengths = np.diff(maturity, prepend=0)
    forward, missed = (np.diff(total, prepend=0) / lengths for total in (quoted, quoted - fitted))
    steps = []
    for i in range(1, len(maturity)):
        is_last = i == len(maturity) - 1
        neighbours = [i - 1] if is_last else [i - 1, i + 1]
        usual = max(forward[neighbours].max(), 0) * (_LAST_INTERVAL_MARGIN if is_last else 1)
        excess = (forward[i] - usual) * lengths[i]
        # One stale expiry makes a step too, but with a dip beside it that is as deep.
        step = excess - sum(_dip(forward, j, i) * lengths[j] for j in neighbours)
        if (
            lengths[i] <= _LONGEST_INTERVAL
            and step > max(_MIN_MOVE**2, usual * _MIN_DAYS / 365)
            and quoted[i] - step < (1 - _MIN_SHARE_OF_VOL) ** 2 * quoted[i]
            and missed[i] * lengths[i] > _MIN_MISSED * step
        ):
            steps.append(_Step(maturity[i - 1], maturity[i], np.sqrt(excess)))
    return steps


def _dip(forward: np.ndarray, interval: int, beside: int) -> float:
    """How far the forward variance of `interval` lies below its expected level, or else 0.

    That level is the geometric mean of the intervals just before and after the adjacent pair,
    `interval` and `beside`.
    """
    enclosing = [min(interval, beside) - 1, max(interval, beside) + 1]
    levels = [max(forward[i], 0) for i in enclosing if 0 <= i < len(forward)]
    expected = np.prod(levels) ** (1 / len(levels)) if levels else 0
    return max(expected - forward[interval], 0)


def _at_the_money_variances(residuals: np.ndarray, quotes: Quotes) -> np.ndarray:
    """Three rows: each maturity with quotes about the forward, and both total variances there."""
    maturities, vol = np.asarray(quotes.maturity), np.asarray(quotes.implied_vol)
    z = np.log(np.asarray(quotes.strike) / np.asarray(quotes.forward))
    is_used = np.isfinite(residuals) & (True if quotes.weight is None else quotes.weight > 0)
    columns = []
    for maturity in np.unique(maturities[is_used]):
        smile = np.flatnonzero(is_used & (maturities == maturity))
        smile = smile[np.argsort(z[smile])]
        deviations = z[smile] / (vol[smile] * np.sqrt(maturity))
        if deviations[0] < _NEAR_THE_MONEY and deviations[-1] > -_NEAR_THE_MONEY:
            levels = (np.interp(0, z[smile], vols[smile]) for vols in (vol, vol + residuals))
            columns.append([maturity, *(maturity * level**2 for level in levels)])
    return np.reshape(columns, (-1, 3)).T
