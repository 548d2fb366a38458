"""A fit's model and market on a later day, with every time kept at its date in the calendar."""

import datetime

import numpy as np

from jaxcos.models import Events
from jaxcos.models.base import Model, sum_of, summands
from jaxcos.numerics.times import just_after
from jaxcos.term_structure import Curve, Market
from jaxcos.term_structure.calendar import years_between
from jaxcos.term_structure.curve import rolled_curve


def roll_forward(model: Model, market: Market, today: datetime.date) -> tuple[Model, Market]:
    """The spot and the parameters stay as they are, and events that have passed are left out."""
    assert market.date is not None
    elapsed = float(years_between(market.date, "--quote-date", today))
    parts = [_rolled_part(part, elapsed) for part in summands(model)]
    kept = [part for part in parts if part is not None]
    if not kept:
        raise ValueError(f"every event of the fit has passed by {today}, and it has no other part")
    curves = {
        name: rolled_curve(rate, elapsed)
        for name, rate in (("rate", market.rate), ("dividend", market.dividend))
        if isinstance(rate, Curve)
    }
    cash = [(t - elapsed, x) for t, x in market.cash_dividends if t > just_after(elapsed)]
    return sum_of(kept), market.replace(**curves, cash_dividends=cash, date=today)


def _rolled_part(part: Model, elapsed: float) -> Model | None:
    if not isinstance(part, Events):
        return part
    times, vols = np.broadcast_arrays(np.atleast_1d(part.times), part.vols)
    is_ahead = times > just_after(elapsed)
    return Events(times[is_ahead] - elapsed, vols[is_ahead]) if is_ahead.any() else None
