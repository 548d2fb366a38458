"""Why a minimum may still be no fit to use, in numbers that can be traced, and in words."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcos.calibration.space import leaves
from jaxcos.calibration.status import Status
from jaxcos.models.base import Model

NAMED = 3  # So many quotes or parameters at most.


class Cause(enum.IntEnum):
    """In the order in which they are looked for, as each can bring about those after it."""

    NONE = 0
    VOL_UNIT = 1
    MATURITY_UNIT = 2
    FAR_STRIKES = 3
    OUTLIER = 4
    RUNAWAY = 5
    POOR = 6


#: For each cause.
STATUSES = (Status.CONVERGED, *[Status.UNITS] * 3, Status.OUTLIER, Status.RUNAWAY, Status.POOR)


class Doubt(NamedTuple):
    cause: Any
    total: Any  # Of the quotes or parameters at fault.
    places: Any  # Of the first few, among the quotes or the model's flattened parameters.
    quotes: Any  # For each place, a quote's strike, maturity and vol.


NO_DOUBT = Doubt(np.int32(0), np.int32(0), np.zeros(NAMED, np.int32), np.zeros((NAMED, 3)))


def explain(doubt: Doubt, model: Model) -> str:
    """What is wrong and what to do about it."""
    cause, total = Cause(int(doubt.cause)), int(doubt.total)
    places, rows = np.asarray(doubt.places)[:total].tolist(), np.asarray(doubt.quotes).tolist()
    strike, maturity, vol = rows[0]
    if cause == Cause.VOL_UNIT:
        return (
            f"vols reach {vol:.4g}, which is {vol:,.0%}, so they are probably in percent or basis "
            "points; give decimals, as 0.2 for 20%"
        )
    if cause == Cause.MATURITY_UNIT:
        return (
            f"maturities reach {maturity:.4g} years, which does not suit these vols, so they are "
            "probably in days, weeks or months; give years, as days / 365"
        )
    if cause == Cause.FAR_STRIKES:
        return (
            f"most strikes, such as {strike:.6g}, are too many standard deviations from the "
            "forward to have a price; check that strike and forward are in the same units, "
            "maturity in years and implied_vol a decimal"
        )
    if cause == Cause.RUNAWAY:
        return _runaways(model, places, total)
    named = [
        f"quote {place} (strike {row[0]:.6g}, maturity {row[1]:.4g}, vol {row[2]:.4g})"
        for place, row in zip(places, rows, strict=False)
    ]
    if cause == Cause.OUTLIER:
        verb, it = ("is", "it") if total == 1 else ("are", "them")
        return (
            f"{_listed(named, total)} {verb} out of line with the quotes nearby and {verb} "
            f"distorting the fit; correct {it}, drop {it} with quotes.select, or give {it} weight 0"
        )
    return (
        f"its errors are a large part of the vols themselves, above all at {named[0]}; check the "
        "quotes of that expiry, fit fewer (--maturity, --moneyness), or try another model"
    )


def _runaways(model: Model, places: Sequence[int], total: int) -> str:
    flat = [
        (leaf.name, str(list(index)) if index else "", float(np.asarray(leaf.value)[index]))
        for leaf in leaves(model)
        for index in np.ndindex(np.shape(leaf.value))
    ]
    found = [flat[place] for place in places]
    named = _listed([f"{name}{index} = {value:.3g}" for name, index, value in found], total)
    name, _, value = found[0]
    ends = ("None, HIGH", ":HIGH") if value > 0 else ("LOW, None", "LOW:")
    return (
        f"{named} ran off towards infinity, where the quotes cannot tell values apart; hold {name} "
        f"with fixed= (--fixed), limit it with bounds={{{name!r}: ({ends[0]})}} "
        f"(--bounds {name}={ends[1]}), or add quotes of other expiries and strikes"
    )


def _listed(names: Sequence[str], total: int) -> str:
    *first, last = [*names, f"{total - len(names)} more"] if total > len(names) else names
    return f"{', '.join(first)} and {last}" if first else last
