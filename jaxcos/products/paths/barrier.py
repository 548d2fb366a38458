"""Barrier options under any model that has a transition, as sums of legs.

A knock-out is one leg, and a knock-in is the European less that. A rebate is a leg of its own,
since it is bounded in cash where a call is bounded in shares.
"""

from typing import Any

import numpy as np

from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.paths.task import Knock
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, constant, namespace, on_host, single_precision
from jaxcos.products.contract import Count
from jaxcos.products.dates import dates_are_valid
from jaxcos.products.european.fourier import PRICER as EUROPEAN
from jaxcos.products.inputs import Inputs
from jaxcos.products.paths.legs import value_leg
from jaxcos.products.paths.schedule import ends_at, starts_today
from jaxcos.products.sheets import Book, Sheet, pricer_from


def _valuation(model: Model, inputs: Inputs, tol: float, greeks: bool) -> tuple[Book, Sheet]:
    barrier = inputs.contract
    dates, knock_in = barrier.dates, barrier.knock_in
    lower, upper, rebate, sound = _terms(barrier)
    book = Book.of(inputs, np.shape(sound))
    book = book._replace(valid=book.valid & sound & dates_are_valid(dates, book.maturity))
    expired, end = book.maturity == 0, book.maturity
    if type(dates) is not Count:
        end = namespace(end, dates).where(dates_are_valid(dates, end), end, dates.max())
    running = book._replace(maturity=namespace(end).where(end > 0, end, 1))
    knock = Knock(lower, upper, 1.0, 0.0, 0.0, ends_at(dates, running.maturity))
    has_rebate = not on_host(rebate) or bool(rebate.any())
    # In float32 the European engine has no tolerance to spare, so it too is a leg.
    european_leg = knock_in and single_precision()
    allowed = tol * book.scale * (0.9 if knock_in else 1) / (1 + has_rebate + european_leg)
    beyond = (book.spot <= lower) | ((book.spot >= upper) & (upper > 0))
    knocked = (expired | starts_today(dates)) & beyond

    sheet = value_leg(model, running, dates, knock, allowed, greeks).at_least(0)
    sheet = sheet.unless(expired, sheet.payoff(book)).unless(knocked, sheet.known(0.0))
    if european_leg:
        whole = value_leg(
            model, running, Count(1), Knock(0.0, 0.0, 1.0, 0.0, 0.0, True), allowed, greeks
        )
        sheet = whole.unless(expired, whole.payoff(book)).plus(-1.0, sheet).at_least(0)
    elif knock_in:
        sheet = _european(model, inputs, tol, greeks).plus(-1.0, sheet).at_least(0)
    if not has_rebate:
        return book, sheet

    # A rebate of 0 still has a derivative, which needs this leg.
    size = namespace(rebate, allowed).maximum(abs(constant(rebate)), book.scale / 100)
    in_cash = running._replace(strike=np.float32(1), call=False)
    knock = knock._replace(option=0.0, survival=float(knock_in), hit=float(not knock_in))
    paid = value_leg(model, in_cash, dates, knock, allowed / size, greeks).at_least(0)
    paid = paid.unless(expired, paid.known(knock.survival)).unless(knocked, paid.known(knock.hit))
    return book, sheet.plus(rebate, paid)


def _terms(barrier: Any) -> tuple[Any, Any, Any, Any]:
    """The levels and the rebate, which are 0 where there is none or no valid one, and a mask."""
    lower = as_float(0.0 if barrier.lower is None else barrier.lower)
    upper = as_float(np.inf if barrier.upper is None else barrier.upper)
    rebate = as_float(barrier.rebate)
    tests = lower >= 0, upper > 0, abs(rebate) < np.inf
    sound = tests[0] & tests[1] & tests[2] & (lower < upper)
    lower = namespace(lower).where(tests[0] & (lower < np.inf), lower, 0)
    upper = namespace(upper).where(tests[1] & (upper < np.inf), upper, 0)
    return lower, upper, namespace(rebate).where(tests[2], rebate, 0), sound


def _european(model: Model, inputs: Inputs, tol: float, greeks: bool) -> Sheet:
    arguments = model, inputs._replace(contract=None), AdaptiveCOS(min(tol / 10, 1e-10))
    priced = EUROPEAN.price_with_error(*arguments)[0]
    return Sheet.of(priced, EUROPEAN.greeks(*arguments)[0] if greeks else None)


PRICER = pricer_from(_valuation)
