"""What a chain's prices say of its exercise style, and if it is American, of its market."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcos.market.american.black import Pricer, american_price
from jaxcos.market.american.fit import LEAST_SCATTER, Expiries, Fit, fit_pairs
from jaxcos.market.american.pairs import (
    Chain,
    Pairs,
    joined,
    nearest,
    pairs_by_expiry,
    rough_forward,
    spread_out,
)
from jaxcos.methods.american.price import european_price

# A negative rate tilts C − P against the strike much as early exercise does, so a search from one
# rate alone can end in the wrong valley.
_FIRST_RATES = (0.01, 0.12)
_LARGEST_RATE_ERROR = 0.01
# Pairs in all: to choose between the readings of a chain, and to fit its rates.
_TRIAL_PAIRS, _RATE_PAIRS = 36, 300
_FORWARD_PAIRS = 4


class Given(NamedTuple):
    """What the user or the file gave: each a number or one a quote, None or NaN if nothing."""

    spot: ArrayLike | None = None
    rate: ArrayLike | None = None  # A discount D is the rate −ln(D)/T.
    dividend: ArrayLike | None = None
    forward: ArrayLike | None = None
    futures: bool = False  # Each expiry's underlying is its forward.


class Carry(NamedTuple):
    """One entry a quote. The forward and the spot are NaN where nothing gives them."""

    forward: np.ndarray
    discount: np.ndarray
    spot: np.ndarray  # What exercise delivers today.
    rate_error: np.ndarray  # The standard error: 0 if the rate was given, ∞ if it is unknown.
    rate_known: bool  # If not, it was taken as 0.


def exercise_style(
    chain: Chain, spot: ArrayLike | None = None
) -> Literal["american", "european"] | None:
    """The style that the prices show, or None if they do not tell.

    European calls less puts lie on a line in the strike. Early exercise bends it.
    """
    with np.errstate(all="ignore"):
        _, known, pairs = _by_expiry(chain, Given(spot))
        pairs = {i: own for i, own in pairs.items() if len(own.strike) >= 4}
        if not pairs:
            return None
        american = _trials(american_price, pairs, known, _underlyings(pairs, known, False))
        european = _trials(european_price, pairs, known, [known])
    scatter = _scatter(american + european)
    misfit = [min(_misfit(fit, scatter) for fit in fits) for fits in (american, european)]
    if max(misfit) < 2 * min(misfit) + 10:
        return None
    return "american" if misfit[0] < misfit[1] else "european"


def american_carry(chain: Chain, given: Given) -> Carry:
    """The forwards and discounts at which American calls and puts have the same vols.

    Each expiry has its own continuous dividend, which stands for the cash dividends before it.
    """
    with np.errstate(all="ignore"):
        expiry, known, pairs = _by_expiry(chain, given)
        rate_error = np.where(np.isnan(known.rate), np.inf, 0)
        carried = known.spot * np.exp((known.rate - known.dividend) * known.maturity)
        known = known._replace(forward=np.where(np.isnan(known.forward), carried, known.forward))
        if pairs:
            known, rate_error = _from_pairs(pairs, known, given.futures)
        maturity, forward, rate, spot, dividend = known
        rate = np.nan_to_num(rate)
        if given.futures:
            forward, spot, dividend = (
                np.where(np.isnan(forward), spot, forward),
                np.nan * spot,
                rate,
            )
        elif not pairs and np.isfinite(rate_error).all():
            forward = np.where(np.isnan(forward), spot * np.exp(rate * maturity), forward)
        spot = Expiries(maturity, forward, rate, spot, dividend).spots()
        columns = forward, np.exp(-rate * maturity), spot, rate_error
    forward, discount, spot, error = (column[expiry] for column in columns)
    return Carry(forward, discount, spot, error, bool(np.isfinite(rate_error).all()))


def _by_expiry(chain: Chain, given: Given) -> tuple[np.ndarray, Expiries, dict[int, Pairs]]:
    """Each quote's expiry, what is given of each expiry, and the pairs."""
    chain = chain.as_arrays()
    maturity, expiry = np.unique(chain.maturity, return_inverse=True)

    def mean(value: ArrayLike | None) -> np.ndarray:
        each = np.broadcast_to(np.asarray(value, float), expiry.shape)
        counted = np.isfinite(each)
        total, count = (np.bincount(expiry, x) for x in (np.where(counted, each, 0), counted))
        return total / count

    forward, rate, spot = mean(given.forward), mean(given.rate), mean(given.spot)
    if (has := np.isfinite(rate)).any():
        rate = np.interp(maturity, maturity[has], rate[has])
    known = Expiries(maturity, forward, rate, spot, mean(given.dividend))
    return expiry, known, pairs_by_expiry(chain, expiry)


def _from_pairs(
    pairs: dict[int, Pairs], known: Expiries, futures: bool
) -> tuple[Expiries, np.ndarray]:
    """`known`, completed as far as the pairs allow; and the standard errors of the rates."""
    rows, free_rate = [*pairs], bool(np.isnan(known.rate).all())
    readings = _underlyings(pairs, known, futures)
    trials = _trials(american_price, pairs, known, readings)
    scatter = _scatter(trials)
    misfit = np.array([_misfit(fit, scatter) for fit in trials]).reshape(len(readings), -1)
    # The first reading stands unless the prices clearly speak against it.
    misfit[1:] = 2 * misfit[1:] + 10
    best = int(np.argmin(misfit))
    reading, trial = readings[best // misfit.shape[1]], trials[best].expiries

    free_forward = np.isnan(known.forward[rows])
    start = _start(pairs, known, reading, rows, np.interp(known.maturity, *trial[0:3:2]))
    rate, rate_error = known.rate, np.zeros_like(known.rate)
    if free_rate:
        count = max(_RATE_PAIRS // len(rows), 8)
        wide = joined([spread_out(pairs[i], count) for i in rows])
        start, errors, _ = fit_pairs(american_price, wide, start, free_forward, True)
        rate, rate_error = (
            np.interp(known.maturity, start.maturity, x) for x in (start.rate, errors)
        )
        rivals = [fit for fit, m in zip(trials, misfit.flat, strict=True) if m < misfit.min() + 4]
        doubt = max(np.ptp([fit.expiries.rate[-1] for fit in rivals]) / 2, errors.min())
        if not doubt < _LARGEST_RATE_ERROR:
            rate, rate_error = np.zeros_like(rate), np.full_like(rate, np.inf)

    # The smile passes from puts to calls at the money, so only there must the two agree.
    near = joined([nearest(pairs[i], _FORWARD_PAIRS) for i in rows])
    fit = fit_pairs(american_price, near, start._replace(rate=rate[rows]), free_forward, False)
    forward = known.forward.copy()
    forward[rows] = fit.expiries.forward
    return reading._replace(forward=forward, rate=rate), rate_error


def _underlyings(pairs: dict[int, Pairs], known: Expiries, futures: bool) -> list[Expiries]:
    """The readings of what exercise delivers, the most likely first."""
    unknown = np.full_like(known.spot, np.nan)
    future = known._replace(spot=unknown, dividend=unknown)
    if futures:
        return [future]
    stated = [known] if np.isfinite(known.spot).any() else []
    if np.isfinite(known.dividend).any():
        return [*stated, known._replace(spot=unknown)]

    # A stock's spot, where the file has none or a stale one, is where its forwards lead back to.
    ends = [min(pairs), max(pairs)]
    (near, far), (first, last) = known.maturity[ends], [rough_forward(pairs[i]) for i in ends]
    stock = known._replace(spot=unknown, dividend=np.zeros_like(unknown))
    if far >= 1.5 * near:
        stock = stock._replace(
            spot=np.full_like(unknown, first * (first / last) ** (near / (far - near)))
        )
    return [*stated, stock, future]


def _start(
    pairs: dict[int, Pairs], known: Expiries, reading: Expiries, rows: list[int], rate: np.ndarray
) -> Expiries:
    start = Expiries(*(column[rows] for column in reading))
    forward = np.where(
        np.isnan(start.forward), [rough_forward(pairs[i]) for i in rows], start.forward
    )
    return start._replace(
        forward=forward, rate=np.where(np.isnan(known.rate), rate, known.rate)[rows]
    )


def _trials(
    pricer: Pricer, pairs: dict[int, Pairs], known: Expiries, readings: list[Expiries]
) -> list[Fit]:
    """A fit to a few of the longer expiries, for each reading and each first rate."""
    free_rate = bool(np.isnan(known.rate).all())
    rich = [i for i in pairs if len(pairs[i].strike) >= 6] or [*pairs]
    rows = sorted({rich[int(share * len(rich))] for share in (0.5, 0.75, 0.95)})
    parts = [spread_out(pairs[i], _TRIAL_PAIRS // len(rows)) for i in rows]
    starts = [
        _start(pairs, known, reading, rows, np.full_like(known.rate, rate))
        for reading in readings
        for rate in _FIRST_RATES[: 1 + free_rate]
    ]
    count = len(starts)
    together = Expiries(*np.concatenate(starts, axis=1))
    free_forward = np.tile(np.isnan(known.forward[rows]), count)
    fit = fit_pairs(pricer, joined(parts * count), together, free_forward, free_rate)
    split = (np.split(np.asarray(x), count, axis=-1) for x in fit)
    return [Fit(Expiries(*expiries), *rest) for expiries, *rest in zip(*split, strict=True)]


def _scatter(fits: list[Fit]) -> float:
    """Of the mids about the best of the fits, in half spreads."""
    return max(1.5 * min(float(np.median(np.abs(fit.residual))) for fit in fits), LEAST_SCATTER)


def _misfit(fit: Fit, scatter: float) -> float:
    """χ², but that an outlier counts only by its logarithm."""
    return float(4 * np.log1p((fit.residual / scatter) ** 2 / 4).sum())
