"""Bermudan and American options under any model that has a transition."""

from typing import Any

from jaxcos.models.base import Model
from jaxcos.numerics.arrays import namespace
from jaxcos.products.contract import Count
from jaxcos.products.dates import dates_are_valid
from jaxcos.products.inputs import Inputs
from jaxcos.products.paths.legs import value_leg
from jaxcos.products.paths.schedule import starts_today
from jaxcos.products.sheets import Book, Sheet, pricer_from


def _valuation(model: Model, inputs: Inputs, tol: float, greeks: bool) -> tuple[Book, Sheet]:
    book, dates = Book.of(inputs), getattr(inputs.contract, "dates", None)
    end: Any = book.maturity
    if dates is not None and type(dates) is not Count:
        book = book._replace(valid=book.valid & dates_are_valid(dates, book.maturity))
        end = dates[-1]  # Nothing is paid after it.
    running = book._replace(maturity=namespace(end).where(end > 0, end, 1))
    held = value_leg(model, running, dates, None, tol * book.scale, greeks).at_least(0)
    payoff = held.payoff(book)
    if dates is None:
        # The method has weighed exercise today, up to the rounding of a unit strike.
        return book, held.at_least(payoff.columns[..., 0]).unless(end == 0, payoff)
    margin = payoff.columns[..., 0] - held.columns[..., 0]
    better = starts_today(dates) & (margin > 0)
    return book, held.unless(better, held._replace(columns=payoff.columns)).unless(end == 0, payoff)


PRICER = pricer_from(_valuation)
