"""What a chain's prices say of early exercise, and of the market if its options are American."""

from typing import NamedTuple

import numpy as np

from jaxcos.market.chain.american.black import american_price
from jaxcos.market.chain.american.fit import Expiries, fit_pairs
from jaxcos.market.chain.american.pairs import Legs, joined, nearest, spread_out
from jaxcos.market.chain.american.trials import (
    RULED_OUT,
    clearly_worse,
    first_guess,
    misfits,
    readings_of,
    spot_behind,
    try_readings,
)
from jaxcos.methods.american.value import european_price

# The standard error up to which a rate is better than none.
_USEFUL_WITHIN = 0.03
# No currency's interest rate has been lower.
_LOWEST_RATE = -0.01
# Pairs for the rates of all expiries together, and for the forward of each.
_RATE_PAIRS, _FORWARD_PAIRS = 300, 4


class Carry(NamedTuple):
    expiries: Expiries
    rate_error: float  # The least standard error: 0 if the rate was given, ∞ if it was taken as 0.


@np.errstate(all="ignore")
def shows_early_exercise(legs: list[Legs], known: Expiries, on_exchange: bool) -> bool:
    """European calls less puts lie on a line in the strike. Early exercise bends it.

    In a short expiry it only tilts the line, as a negative rate would. That counts for options
    `on_exchange`, nearly all of which are American unless they are on an index.
    """
    rows = [i for i, own in enumerate(legs) if len(own.strike) >= 4]
    if not rows:
        return False
    legs, known = [legs[i] for i in rows], known.take(rows)
    european = try_readings(european_price, legs, [known])
    tilted = on_exchange and all(
        fit.expiries.rate[-1] + fit.rate_error[-1] < _LOWEST_RATE for fit in european
    )
    if not tilted and misfits(european, exact=True).min() <= RULED_OUT:
        return False
    american = try_readings(american_price, legs, [*readings_of(known, False).values()])
    misfit = misfits(american + european)
    early, late = misfit[: len(american)].min(), misfit[len(american) :].min()
    return bool(early < clearly_worse(late) if tilted else late > clearly_worse(early))


@np.errstate(all="ignore")
def american_carry(legs: list[Legs], known: Expiries, likely_future: bool) -> Carry:
    """The forwards, and the rates unless they are `known`, at which calls and puts have one vol.

    Each expiry has its own continuous dividend, which stands for the cash dividends before it.
    """
    readings = readings_of(known, likely_future)
    trials = try_readings(american_price, legs, [*readings.values()])
    misfit = misfits(trials).reshape(len(readings), -1)
    # The first reading stands unless the prices clearly speak against it.
    misfit[1:] = clearly_worse(misfit[1:])
    best = int(np.argmin(misfit))
    name, reading = [*readings.items()][best // misfit.shape[1]]
    rate = np.interp(known.maturity, trials[best].expiries.maturity, trials[best].expiries.rate)
    if name == "stock":
        ends = _with_forwards([legs[0], legs[-1]], first_guess(reading, rate).take([0, -1]))
        reading = reading._replace(spot=np.full_like(rate, spot_behind(ends)))

    start, error = first_guess(reading, rate), 0.0
    if np.isnan(known.rate).all():
        # The rate shows in strikes well to both sides of the money.
        wide = joined([spread_out(own, max(_RATE_PAIRS // len(legs), 8)) for own in legs])
        found, errors, _ = fit_pairs(american_price, wide, start, free_rate=True)
        rivals = [fit for fit, m in zip(trials, misfit.flat, strict=True) if m < misfit.min() + 4]
        error = max(errors.min(), np.ptp([fit.expiries.rate[-1] for fit in rivals]) / 2)
        rate, error = (found.rate, error) if error < _USEFUL_WITHIN else (0 * rate, np.inf)
        start = start._replace(rate=rate)
    return Carry(_with_forwards(legs, start), error)


def _with_forwards(legs: list[Legs], start: Expiries) -> Expiries:
    """From the money alone, where the smile passes from puts to calls."""
    near = joined([nearest(own, _FORWARD_PAIRS) for own in legs])
    return fit_pairs(american_price, near, start, free_rate=False).expiries
