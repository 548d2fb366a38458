"""Trying each reading of a chain's underlying on a few of its expiries."""

import numpy as np

from jaxcos.market.american.black import Pricer
from jaxcos.market.american.fit import LEAST_SCATTER, Expiries, Fit, fit_pairs
from jaxcos.market.american.pairs import Pairs, joined, rough_forward, spread_out

# A negative rate tilts C − P against the strike much as early exercise does, so a search from one
# rate alone can end in the wrong valley.
_FIRST_RATES = (0.01, 0.12)
_PAIRS = 36


def readings_of(pairs: dict[int, Pairs], known: Expiries, futures: bool) -> dict[str, Expiries]:
    """What exercise may deliver, the most likely first."""
    unknown = np.full_like(known.spot, np.nan)
    future = {"future": known._replace(spot=unknown, dividend=unknown)}
    if futures:
        return future
    stated = {"stated": known} if np.isfinite(known.spot).any() else {}
    if np.isfinite(known.dividend).any():
        return stated | {"yield": known._replace(spot=unknown)}
    ends = [min(pairs), max(pairs)]
    if known.maturity[ends[1]] < 1.5 * known.maturity[ends[0]]:
        return (
            stated
            | {"yield": known._replace(spot=unknown, dividend=np.zeros_like(unknown))}
            | future
        )
    # A stock's spot, where the file has none or a stale one, is where its forwards lead back to.
    spot = spot_behind(known.maturity[ends], np.array([rough_forward(pairs[i]) for i in ends]))
    return stated | {"stock": known._replace(spot=np.full_like(unknown, spot))} | future


def spot_behind(maturity: np.ndarray, forward: np.ndarray) -> float:
    """The forward at T = 0, from the first expiry's at the carry between it and the last."""
    carry = np.log(forward[-1] / forward[0]) / (maturity[-1] - maturity[0])
    return float(forward[0] * np.exp(-carry * maturity[0]))


def first_guess(
    pairs: dict[int, Pairs], reading: Expiries, rows: list[int], rate: np.ndarray
) -> Expiries:
    """Some expiries of a reading, with `rate` and rough forwards where it has none."""
    start = Expiries(*(column[rows] for column in reading))
    rough = [rough_forward(pairs[i]) for i in rows]
    return start._replace(
        forward=np.where(np.isnan(start.forward), rough, start.forward),
        rate=np.where(np.isnan(start.rate), rate[rows], start.rate),
    )


def try_readings(pricer: Pricer, pairs: dict[int, Pairs], readings: list[Expiries]) -> list[Fit]:
    """A fit to a few of the longer expiries, for each reading and then each first rate."""
    known = readings[0]
    free_rate = bool(np.isnan(known.rate).all())
    rich = [i for i in pairs if len(pairs[i].strike) >= 6] or [*pairs]
    rows = sorted({rich[int(share * len(rich))] for share in (0.5, 0.75, 0.95)})
    parts = [spread_out(pairs[i], _PAIRS // len(rows)) for i in rows]
    starts = [
        first_guess(pairs, reading, rows, np.full_like(known.rate, rate))
        for reading in readings
        for rate in _FIRST_RATES[: 1 + free_rate]
    ]
    count = len(starts)
    together = Expiries(*np.concatenate(starts, axis=1))
    free_forward = np.tile(np.isnan(known.forward[rows]), count)
    fit = fit_pairs(pricer, joined(parts * count), together, free_forward, free_rate)
    split = (np.split(np.asarray(x), count, axis=-1) for x in fit)
    return [Fit(Expiries(*expiries), *rest) for expiries, *rest in zip(*split, strict=True)]


def misfits(fits: list[Fit]) -> np.ndarray:
    """χ² at the scatter of the best fit, but that an outlier counts only by its logarithm."""
    residual = np.abs([fit.residual for fit in fits])
    scatter = max(1.5 * np.median(residual, axis=1).min(), LEAST_SCATTER)
    return 4 * np.log1p((residual / scatter) ** 2 / 4).sum(1)


def clearly_worse(misfit: np.ndarray) -> np.ndarray:
    """The misfit from which a rival is ruled out, allowing for errors that quotes share."""
    return 2 * misfit + 10
