"""What a chain's prices say of its exercise style, and if it is American, of its market."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcos.market.american.black import american_price
from jaxcos.market.american.fit import Expiries, fit_pairs
from jaxcos.market.american.pairs import Chain, Pairs, joined, nearest, pairs_by_expiry, spread_out
from jaxcos.market.american.trials import (
    clearly_worse,
    first_guess,
    misfits,
    readings_of,
    spot_behind,
    try_readings,
)
from jaxcos.methods.american.price import european_price

# The standard errors up to which a rate counts as known, and up to which it is better than none.
_KNOWN_WITHIN, _USEFUL_WITHIN = 0.01, 0.03
# Pairs for the rates of all expiries together, and for the forward of each.
_RATE_PAIRS, _FORWARD_PAIRS = 300, 4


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
    rate_error: np.ndarray  # The standard error: 0 if the rate was given, ∞ if it was taken as 0.
    rate_known: bool  # Given, or fixed by the prices to within a point at some expiry.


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
        fits = try_readings(american_price, pairs, [*readings_of(pairs, known, False).values()])
        misfit = misfits(fits + try_readings(european_price, pairs, [known]))
    american, european = misfit[: len(fits)].min(), misfit[len(fits) :].min()
    if european > clearly_worse(american):
        return "american"
    return "european" if american > clearly_worse(european) else None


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
    return Carry(forward, discount, spot, error, bool(rate_error.min() < _KNOWN_WITHIN))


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
    readings = readings_of(pairs, known, futures)
    trials = try_readings(american_price, pairs, [*readings.values()])
    misfit = misfits(trials).reshape(len(readings), -1)
    # The first reading stands unless the prices clearly speak against it.
    misfit[1:] = clearly_worse(misfit[1:])
    best = int(np.argmin(misfit))
    name, reading = [*readings.items()][best // misfit.shape[1]]
    rate = np.interp(known.maturity, trials[best].expiries.maturity, trials[best].expiries.rate)
    if name == "stock":
        ends = [min(pairs), max(pairs)]
        spot = spot_behind(known.maturity[ends], _forwards(pairs, reading, ends, rate))
        reading = reading._replace(spot=np.full_like(rate, spot))

    rate_error = np.zeros_like(rate)
    if np.isnan(known.rate).all():
        rate, rate_error = _rates(pairs, reading, rate)
        rivals = [fit for fit, m in zip(trials, misfit.flat, strict=True) if m < misfit.min() + 4]
        rate_error = np.maximum(rate_error, np.ptp([fit.expiries.rate[-1] for fit in rivals]) / 2)
        if not rate_error.min() < _USEFUL_WITHIN:
            rate, rate_error = np.zeros_like(rate), np.full_like(rate, np.inf)
        reading = reading._replace(rate=rate)

    forward = known.forward.copy()
    forward[[*pairs]] = _forwards(pairs, reading, [*pairs], rate)
    return reading._replace(forward=forward), rate_error


def _rates(pairs: dict[int, Pairs], reading: Expiries, guess: np.ndarray) -> list[np.ndarray]:
    """Every expiry's rate and its standard error, from strikes well to both sides of the money."""
    rows = [*pairs]
    wide = joined([spread_out(pairs[i], max(_RATE_PAIRS // len(rows), 8)) for i in rows])
    start = first_guess(pairs, reading, rows, guess)
    found, error, _ = fit_pairs(american_price, wide, start, np.isnan(reading.forward[rows]), True)
    return [np.interp(reading.maturity, found.maturity, x) for x in (found.rate, error)]


def _forwards(
    pairs: dict[int, Pairs], reading: Expiries, rows: list[int], rate: np.ndarray
) -> np.ndarray:
    """From the money alone, where the smile passes from puts to calls."""
    near = joined([nearest(pairs[i], _FORWARD_PAIRS) for i in rows])
    start, free = first_guess(pairs, reading, rows, rate), np.isnan(reading.forward[rows])
    return fit_pairs(american_price, near, start, free, False).expiries.forward
