"""Options on two assets, each as a static holding plus the legs that a solver values.

Cash and the two assets make three amounts: the strike, and the two weighted forwards. A leg pays
(A − D)⁺, where A is one amount and D joins the other two. An option's undiscounted value is
Σ holding × amount + Σ count × leg.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcos.methods.base import Method
from jaxcos.methods.two_assets.leg import ALONE, CASH, FIRST, MAX, MIN, SUM, LegTask
from jaxcos.methods.two_assets.lognormal import LognormalQuadrature
from jaxcos.methods.two_assets.series import DoubleSeries
from jaxcos.models.base import Model
from jaxcos.models.dynamics import is_lognormal
from jaxcos.numerics import expansion
from jaxcos.numerics.arrays import as_float, epsilon, namespace, numpy_or_jit
from jaxcos.numerics.expansion import Number, frozen, where
from jaxcos.numerics.types import BoolArray, FloatArray, Shape
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.valuation import Valuation, solved
from jaxcos.products.contract import Contract
from jaxcos.products.two_assets import Basket, BestOf

# Second derivatives magnify an error, so for Greeks the tolerance is this much tighter.
_GREEKS_MARGIN = 10


class _Replication(NamedTuple):
    """Arrays of the options' shape, behind first axes for the legs and for the three amounts."""

    holding: FloatArray  # (3, ...)
    payoff: FloatArray  # (3, ...): the holding that the option is if nothing moves.
    count: FloatArray  # (legs, ...)
    signs: FloatArray  # (3, legs, ...): they turn the amounts into each leg's own, all positive.
    numeraire: FloatArray  # (legs, ...): which amount is A.
    join: FloatArray  # (legs, ...): how D joins the other two.


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
    contract, maturity = options.contract, options.time_to(options.maturity)
    weights = contract.weights if isinstance(contract, Basket) else (1.0, 1.0)
    forwards = [weights[asset] * options.forward(maturity, asset) for asset in range(2)]
    amounts = [options.strike, *forwards]
    replication = _replicate(
        type(contract), options.shape, list(map(frozen, amounts)), options.call
    )

    tol = tolerance_of(method) / (_GREEKS_MARGIN if options.with_greeks else 1)
    solver = LognormalQuadrature() if is_lognormal(model) else DoubleSeries()
    task = _legs(replication, amounts, maturity, options.valid, tol)
    legs = solved([solver], model, task, options.with_greeks)

    # The exponential in a forward magnifies the rounding of its argument.
    log_growth = sum(abs(frozen(market.log_growth(0.0, maturity))) for market in options.markets)  # type: ignore[union-attr]
    alive = options.maturity > 0
    undiscounted = _sum_of_parts(replication, amounts, legs, alive, log_growth)
    return undiscounted.times(options.discount(maturity))


@numpy_or_jit
def _legs(
    replication: _Replication, amounts: list[Number], maturity: Number, valid: BoolArray, tol: float
) -> LegTask:
    """The legs along a first axis. They share the tolerance, and unused ones cost nothing."""
    wanted = (replication.count != 0) & (frozen(maturity) > 0) & valid
    for amount in amounts:
        wanted &= abs(frozen(amount)) < np.inf
    own_amounts = (
        where(wanted, sign * amount, 1.0)
        for sign, amount in zip(replication.signs, amounts, strict=True)
    )
    share = where(wanted, tol / len(wanted), np.inf)
    maturity = where(wanted, maturity, 1.0)
    return LegTask(replication.numeraire, replication.join, share, maturity, *own_amounts)


@numpy_or_jit
def _sum_of_parts(
    replication: _Replication,
    amounts: list[Number],
    legs: Valuation,
    alive: BoolArray,
    log_growth: FloatArray,
) -> Valuation:
    xp = namespace(replication.holding, legs.terms)

    def worth(holding: FloatArray) -> Number:
        cash, first, second = (own * amount for own, amount in zip(holding, amounts, strict=True))
        return cash + first + second

    cash, first, second = (abs(frozen(amount)) for amount in amounts)
    unit = xp.maximum(cash, xp.maximum(first, second))
    held = worth(xp.where(alive, replication.holding, replication.payoff))
    rounding = xp.where(alive, (4 + log_growth) * epsilon() * unit, 0)
    valuation = Valuation(
        held + expansion.sum_first_axis(replication.count * legs.value),
        legs.range_error.sum(axis=0),
        legs.series_error.sum(axis=0) + rounding,
        legs.terms.sum(axis=0),
        unit,
    )
    # Only a basket, which has one leg, is convex and so worth at least its intrinsic value.
    return valuation.clipped(worth(replication.payoff) if len(replication.count) == 1 else 0.0)


@partial(numpy_or_jit, static=(0, 1))
def _replicate(
    contract: type[Contract], shape: Shape, amounts: list[FloatArray], call: BoolArray
) -> _Replication:
    xp = namespace(*amounts, call)
    stacked = xp.stack([xp.broadcast_to(as_float(amount), shape).ravel() for amount in amounts])
    side = as_float(xp.where(xp.broadcast_to(call, shape).ravel(), 1, -1))
    if issubclass(contract, Basket):
        flat = _basket(stacked, side)
    else:
        flat = _best_or_worst(stacked, side, is_best=issubclass(contract, BestOf))
    return _Replication._make(as_float(part).reshape(part.shape[:-1] + shape) for part in flat)


def _basket(amounts: FloatArray, side: FloatArray) -> _Replication:
    """One amount's sign differs from the other two's, and that amount is the leg's A.

    If the holder pays it and does not receive it, the leg is the opposite option, by put–call parity.
    If all signs are alike, the option is sure to be exercised or sure not to be, and has no leg.
    """
    xp = namespace(amounts)
    on_exercise = side * as_float(np.array([[-1], [1], [1]]))
    sign = xp.sign(on_exercise * amounts)
    has_both_signs = sign.min(axis=0) * sign.max(axis=0) < 0
    differs = ((sign[:, None] * sign[None] > 0).sum(axis=1) == 1) & has_both_signs
    numeraire, has_leg = xp.argmax(differs, axis=0), differs.any(axis=0)
    is_numeraire = np.arange(3)[:, None] == numeraire
    numeraire_sign = (is_numeraire * sign).sum(axis=0)
    payoff = on_exercise * ((on_exercise * amounts).sum(axis=0) > 0)
    return _Replication(
        holding=xp.where(has_leg, on_exercise * (numeraire_sign < 0), payoff),
        payoff=payoff,
        count=has_leg[None],
        signs=(on_exercise * numeraire_sign * xp.where(is_numeraire, 1, -1))[:, None],
        numeraire=numeraire[None],
        join=xp.full_like(side, SUM)[None],
    )


def _best_or_worst(amounts: FloatArray, side: FloatArray, is_best: bool) -> _Replication:
    """The put is the first leg. By parity, the call is the put plus the chosen asset less the strike.

    The better asset is S₂ + (S₁ − S₂)⁺ and the worse is S₁ − (S₁ − S₂)⁺, which needs a second leg.
    """
    xp, (strike, first, second) = namespace(amounts), amounts
    one, call = xp.ones_like(side), side > 0
    takes_first = (first > second) == is_best
    on_exercise = side * xp.stack([-one, one * takes_first, one * ~takes_first])
    return _Replication(
        holding=call * xp.stack([-one, one * (not is_best), one * is_best]),
        payoff=on_exercise * ((on_exercise * amounts).sum(axis=0) > 0),
        count=xp.stack([one * (strike > 0), one * call * (1 if is_best else -1)]),
        signs=one * as_float(np.array([[1, 0], [1, 1], [1, 1]]))[..., None],
        numeraire=xp.stack([CASH * one, FIRST * one]),
        join=xp.stack([(MAX if is_best else MIN) * one, ALONE * one]),
    )
