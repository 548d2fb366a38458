"""Trying each reading of a chain's underlying on a few of its expiries."""

import numpy as np

from jaxcos.market.chain.american.black import Pricer
from jaxcos.market.chain.american.fit import LEAST_SCATTER, Expiries, Fit, fit_pairs
from jaxcos.market.chain.american.pairs import Legs, joined, spread_out

# The least misfit that can rule a reading out.
RULED_OUT = 10
# A negative rate tilts C − P against the strike much as early exercise does, so a search from one
# rate alone can end in the wrong valley.
_FIRST_RATES = (0.01, 0.12)
_PAIRS = 36


def readings_of(known: Expiries, likely_future: bool) -> dict[str, Expiries]:
    """What exercise may deliver, the most likely first."""
    unknown = np.full_like(known.spot, np.nan)
    readings = {"stated": known} if np.isfinite(known.spot).any() else {}
    if known.maturity[-1] < 1.5 * known.maturity[0]:
        readings["no dividend"] = known._replace(spot=unknown, dividend=np.zeros_like(unknown))
    else:
        readings["stock"] = known._replace(spot=np.full_like(unknown, spot_behind(known)))
    future = {"future": known._replace(spot=unknown)}
    return future | readings if likely_future else readings | future


def spot_behind(expiries: Expiries) -> float:
    """The forward at T = 0, from the first expiry's at the carry between it and the last."""
    maturity, forward = expiries[:2]
    carry = np.log(forward[-1] / forward[0]) / (maturity[-1] - maturity[0])
    return float(forward[0] * np.exp(-carry * maturity[0]))


def first_guess(reading: Expiries, rate: np.ndarray | float) -> Expiries:
    return reading._replace(rate=np.where(np.isnan(reading.rate), rate, reading.rate))


def try_readings(pricer: Pricer, legs: list[Legs], readings: list[Expiries]) -> list[Fit]:
    """A fit to a few of the longer expiries, for each reading and then each first rate."""
    free_rate = bool(np.isnan(readings[0].rate).all())
    rich = [i for i, own in enumerate(legs) if len(own.strike) >= 6] or range(len(legs))
    rows = sorted({rich[int(share * len(rich))] for share in (0.5, 0.75, 0.95)})
    parts = [spread_out(legs[i], _PAIRS // len(rows)) for i in rows]
    rates = _FIRST_RATES[: 1 + free_rate]
    starts = [first_guess(reading.take(rows), rate) for reading in readings for rate in rates]
    together = Expiries(*np.concatenate(starts, axis=1))
    fit = fit_pairs(pricer, joined(parts * len(starts)), together, free_rate)
    split = (np.split(np.asarray(x), len(starts), axis=-1) for x in fit)
    return [Fit(Expiries(*expiries), *rest) for expiries, *rest in zip(*split, strict=True)]


def misfits(fits: list[Fit], exact: bool = False) -> np.ndarray:
    """χ² at the scatter of the best fit or of an `exact` one. An outlier counts by its log."""
    residual = np.abs([fit.residual for fit in fits])
    scatter = max(0 if exact else 1.5 * np.median(residual, axis=1).min(), LEAST_SCATTER)
    return 4 * np.log1p((residual / scatter) ** 2 / 4).sum(1)


def clearly_worse(misfit: np.ndarray) -> np.ndarray:
    """The misfit from which a rival is ruled out, allowing for errors that quotes share."""
    return 2 * misfit + RULED_OUT
