"""Prices and Greeks of arithmetic Asian options.

Past fixings only lower the strike of an option on the mean of the coming ones. The recursion prices
the put, which is bounded, and the call is worth that plus E[A] − K.
"""

from typing import Any

import jax
import numpy as np

from jaxcos import checks
from jaxcos.engine.ladder_greeks import COLUMNS
from jaxcos.methods.asian.levels import Averaging
from jaxcos.models.base import Model
from jaxcos.models.dynamics import has_one_variance
from jaxcos.numerics.arrays import as_float, constant, epsilon, namespace
from jaxcos.products.asian import count_of_dates, terms_are_valid
from jaxcos.products.contract import Count
from jaxcos.products.dates import dates_are_valid
from jaxcos.products.inputs import Inputs
from jaxcos.products.paths.legs import value_by
from jaxcos.products.sheets import Book, Sheet, pricer_from


def _valuation(model: Model, inputs: Inputs, tol: float, greeks: bool) -> tuple[Book, Sheet]:
    asian, book = inputs.contract, Book.of(inputs)
    book = book._replace(valid=book.valid & terms_are_valid(asian, book.maturity))
    xp, coming = namespace(*jax.tree.leaves((model, inputs))), count_of_dates(asian)
    width = len(COLUMNS) + sum(map(np.size, jax.tree.leaves(model))) if greeks else 1

    def columns(**named: Any) -> Any:
        places = np.eye(len(COLUMNS), width)
        return sum(xp.asarray(x)[..., None] * places[COLUMNS.index(n)] for n, x in named.items())

    total = coming + len(asian.past)
    past = _positive(asian.past).sum() / total
    left = book.strike - past  # What the coming fixings must add to the mean.
    dates = _dates(asian.dates) if coming else np.zeros(0)
    mean = {name: x / total for name, x in _expected_sum(book, dates).items()}
    gain = Sheet(columns(**mean | {"price": mean["price"] - left}))
    discount = xp.exp(-book.rate * book.maturity)

    # What the put is worth if the mean is known, and at least if it is not.
    put = Sheet(columns(price=0.0)).unless(mean["price"] < left, Sheet(-gain.columns))
    if coming:
        allowed, share = tol * book.scale / constant(discount), coming / total
        held, known = _put(model, book, dates, left / share, 0.9 * allowed / share, greeks)
        put = Sheet(0.0).plus(share, held).at_least(put.columns[..., 0]).unless(known, put)
    rounding = 4 * epsilon() * (mean["price"] + book.strike + past)
    put = put._replace(series_error=put.series_error + rounding)
    option = put.plus(as_float(book.call), gain).at_least(0)

    value = option.columns[..., 0]
    waiting = Sheet(columns(theta=book.rate * value, rho=-book.maturity * value))
    return book, Sheet(0.0).plus(discount, option.plus(1.0, waiting))


def _put(
    model: Model, book: Book, dates: Any, strike: Any, allowed: Any, greeks: bool
) -> tuple[Sheet, Any]:
    """On the mean of the coming fixings, undiscounted, and where the payoff is known instead."""
    last = book.maturity if type(dates) is Count else dates[-1]
    known = (last == 0) | (strike <= 0)
    # Harmless values stand in there. Listed dates give all maturities one run.
    xp = namespace(known, book.spot, allowed)
    strike = xp.where(known, book.spot, strike)
    allowed = xp.where(known, np.inf, allowed).clip(max=constant(strike))
    if type(dates) is not Count:
        dates = dates + (last == 0)
    running = book._replace(strike=strike, maturity=_positive(last), call=False)
    ladder = Averaging(has_one_variance(model))
    return value_by(ladder, model, running, dates, None, allowed, greeks), known


def _expected_sum(book: Book, dates: Any) -> dict[str, Any]:
    """That of the coming fixings, with its Greeks. One that is taken today stays as it is."""
    times, moving = dates, True
    if type(dates) is Count:
        times = book.maturity[..., None] * (np.arange(1, dates + 1) / dates)
    else:
        moving = dates > 0
    growth = book.rate - book.dividend
    forwards = namespace(growth, times).exp(growth[..., None] * times)
    delta = forwards.sum(axis=-1)
    theta = -book.spot * growth * (moving * forwards).sum(axis=-1)
    rho = book.spot * (times * forwards).sum(axis=-1)
    return {"price": book.spot * delta, "delta": delta, "theta": theta, "rho": rho}


def _dates(dates: Any) -> Any:
    """With even ones in place of traced ones that are not valid. A date at 0 does not move."""
    if type(dates) is Count:
        return dates
    xp, sound = namespace(dates), dates_are_valid(dates, np.finfo(dates.dtype).max / 2)
    return as_float(xp.where(sound, xp.where(dates > 0, dates, 0), 1 + np.arange(len(dates))))


def _positive(value: Any) -> Any:
    return namespace(value).where(checks.POSITIVE.holds(value), value, 1)


PRICER = pricer_from(_valuation)
