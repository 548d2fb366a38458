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
    held = value_leg(model, running, dates, None, tol * book.scale, greeks)
    payoff = held.payoff(book)
    pays = payoff.columns[..., 0]
    exercised = (dates is None or starts_today(dates)) & (pays > held.columns[..., 0]) & (pays > 0)
    sheet = held.at_least(0).unless(exercised, held._replace(columns=payoff.columns))
    return book, sheet.unless(end == 0, payoff)


PRICER = pricer_from(_valuation)
