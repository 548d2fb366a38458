"""Options on two assets, each as a static holding plus the components that a solver values.

Cash and the two assets make three amounts: the strike, and the two weighted forwards. A component
pays (A − D)⁺, where A is one amount, and D is the sum, the maximum or the minimum of the other two.
An option's undiscounted value is Σ holding × amount + Σ quantity × component.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcos.methods.base import Method
from jaxcos.methods.two_assets.component import Amount, Combination, ComponentTask
from jaxcos.methods.two_assets.lognormal import LognormalQuadrature
from jaxcos.methods.two_assets.series import DoubleSeries
from jaxcos.models.base import Model
from jaxcos.models.dynamics import is_lognormal
from jaxcos.numerics import expansion
from jaxcos.numerics.arrays import as_float, epsilon, namespace, numpy_or_jit
from jaxcos.numerics.expansion import Number, frozen, where
from jaxcos.numerics.types import BoolArray, FloatArray, Shape
from jaxcos.pricing.contracts.common import positive_time
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.valuation import Valuation, solved
from jaxcos.products.contract import Contract
from jaxcos.products.two_assets import Basket, BestOf

# Second derivatives magnify an error, so for Greeks the tolerance is this much tighter.
_GREEKS_MARGIN = 10
# The machine epsilons allowed for the few products and sums that join the parts of a value.
_ROUNDING_EPSILONS = 4


class _Replication(NamedTuple):
    """A portfolio that pays what each option does.

    Every array ends in the options' shape. An axis of length 3 is indexed by `Amount`.
    """

    holding: FloatArray  # (3, ...): the static holding of each amount.
    intrinsic_holding: FloatArray  # (3, ...): what the option delivers if no price moves.
    quantity: FloatArray  # (components, ...): how many of each component are held.
    signs: FloatArray  # (3, components, ...): the factors that make a component's amounts positive.
    numeraire: FloatArray  # (components, ...): the `Amount` that is A.
    combination: FloatArray  # (components, ...): the `Combination` that gives D.


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
    """The present values of baskets, best-ofs or worst-ofs."""
    contract = options.contract
    maturity = options.time_to(options.maturity)
    weights = contract.weights if isinstance(contract, Basket) else (1.0, 1.0)
    forwards = [weights[asset] * options.forward(maturity, asset) for asset in range(2)]
    amounts = [options.strike, *forwards]
    return value_on_amounts(model, type(contract), amounts, maturity, options, method)


def value_on_amounts(
    model: Model,
    contract: type[Contract],
    amounts: list[Number],
    time: Number,
    options: OptionBatch,
    method: Method,
) -> Valuation:
    """The present values of options on three amounts, whose φ is the model's at this `time`."""
    maturity = options.time_to(options.maturity)
    frozen_amounts = [frozen(amount) for amount in amounts]
    replication = _replicate(contract, options.shape, frozen_amounts, options.call)

    tol = tolerance_of(method) / (_GREEKS_MARGIN if options.with_greeks else 1)
    solver = LognormalQuadrature() if is_lognormal(model) else DoubleSeries()
    task = _component_task(replication, amounts, time, options.valid, tol)
    components = solved([solver], model, task, options.with_greeks)

    # The exponential in a forward magnifies the rounding of its argument.
    log_growth = sum(abs(frozen(market.log_growth(0.0, maturity))) for market in options.markets)  # type: ignore[union-attr]
    is_unexpired = frozen(time) > 0
    undiscounted = _portfolio_value(replication, amounts, components, is_unexpired, log_growth)
    return undiscounted.times(options.discount(maturity))


@numpy_or_jit
def _component_task(
    replication: _Replication, amounts: list[Number], maturity: Number, valid: BoolArray, tol: float
) -> ComponentTask:
    """The task for all components, which lie along a first axis and share the tolerance equally.

    A component that needs no value gets harmless inputs, and an infinite tolerance that makes the
    solver skip it.
    """
    is_wanted = (replication.quantity != 0) & (frozen(maturity) > 0) & valid
    for amount in amounts:
        is_wanted &= abs(frozen(amount)) < np.inf
    cash, first_asset, second_asset = (
        where(is_wanted, sign * amount, 1.0)
        for sign, amount in zip(replication.signs, amounts, strict=True)
    )
    return ComponentTask(
        numeraire=replication.numeraire,
        combination=replication.combination,
        tol=where(is_wanted, tol / len(replication.quantity), np.inf),
        maturity=positive_time(maturity),
        cash=cash,
        first_asset=first_asset,
        second_asset=second_asset,
    )


@numpy_or_jit
def _portfolio_value(
    replication: _Replication,
    amounts: list[Number],
    components: Valuation,
    is_unexpired: BoolArray,
    log_growth: FloatArray,
) -> Valuation:
    """The undiscounted value of the static holding and the components together."""
    xp = namespace(replication.holding, components.terms)

    def holding_value(holding: FloatArray) -> Number:
        cash, first, second = (
            units * amount for units, amount in zip(holding, amounts, strict=True)
        )
        return cash + first + second

    cash, first, second = (abs(frozen(amount)) for amount in amounts)
    largest_amount = xp.maximum(cash, xp.maximum(first, second))
    holding = xp.where(is_unexpired, replication.holding, replication.intrinsic_holding)
    rounding_error = (_ROUNDING_EPSILONS + log_growth) * epsilon() * largest_amount
    rounding_error = xp.where(is_unexpired, rounding_error, 0)
    valuation = Valuation(
        holding_value(holding) + expansion.sum_first_axis(replication.quantity * components.value),
        range_error=components.range_error.sum(axis=0),
        series_error=components.series_error.sum(axis=0) + rounding_error,
        terms=components.terms.sum(axis=0),
        unit=largest_amount,
    )
    # A basket's payoff is convex, so by Jensen's inequality it is worth at least its intrinsic
    # value. The other contracts, which have two components, need not be.
    is_basket = len(replication.quantity) == 1
    return valuation.clipped(holding_value(replication.intrinsic_holding) if is_basket else 0.0)


@partial(numpy_or_jit, static=(0, 1))
def _replicate(
    contract: type[Contract], shape: Shape, amounts: list[FloatArray], call: BoolArray
) -> _Replication:
    """The replicating portfolios of options of this shape.

    The functions that it calls take the options along one last axis. Their `side` is 1 for a call
    and −1 for a put.
    """
    xp = namespace(*amounts, call)
    stacked = xp.stack([xp.broadcast_to(as_float(amount), shape).ravel() for amount in amounts])
    side = as_float(xp.where(xp.broadcast_to(call, shape).ravel(), 1, -1))
    if issubclass(contract, Basket):
        flat = _replicate_basket(stacked, side)
    else:
        flat = _replicate_best_or_worst(stacked, side, is_best=issubclass(contract, BestOf))
    return _Replication._make(as_float(part).reshape(part.shape[:-1] + shape) for part in flat)


def _replicate_basket(amounts: FloatArray, side: FloatArray) -> _Replication:
    """A basket option as one component, whose D is a sum.

    On exercise, the holder receives some of the amounts and pays the others. The amount that goes
    the opposite way to the other two is A. If the holder receives A, the component is the option.
    If the holder pays A, the component is the opposite option, and put–call parity gives the rest.
    If all amounts go the same way, exercise is certain or impossible, and no component is needed.
    """
    xp = namespace(amounts)
    on_exercise = side * as_float(np.array([[-1], [1], [1]]))  # A call pays the strike.
    direction = xp.sign(on_exercise * amounts)  # 1 for an amount received, −1 for one paid.
    goes_both_ways = direction.min(axis=0) * direction.max(axis=0) < 0
    # For each amount, this counts those that go its way, itself included. A zero goes neither way.
    same_way_count = (direction[:, None] * direction[None] > 0).sum(axis=1)
    can_be_numeraire = (same_way_count == 1) & goes_both_ways
    has_component = can_be_numeraire.any(axis=0)
    numeraire = xp.argmax(can_be_numeraire, axis=0)
    is_numeraire = np.arange(3)[:, None] == numeraire
    numeraire_direction = xp.where(is_numeraire, direction, 0).sum(axis=0)

    intrinsic_holding = _if_in_the_money(on_exercise, amounts)
    parity_holding = xp.where(numeraire_direction < 0, on_exercise, 0)
    signs = on_exercise * numeraire_direction * xp.where(is_numeraire, 1, -1)
    return _Replication(
        holding=xp.where(has_component, parity_holding, intrinsic_holding),
        intrinsic_holding=intrinsic_holding,
        quantity=xp.where(has_component, 1, 0)[None],
        signs=signs[:, None],
        numeraire=numeraire[None],
        combination=xp.full_like(side, Combination.SUM)[None],
    )


def _replicate_best_or_worst(amounts: FloatArray, side: FloatArray, is_best: bool) -> _Replication:
    """An option on the better or the worse of two assets, as two components.

    The first component is the put. By parity, the call is the put plus the chosen asset less the
    strike. The better asset is S₂ + (S₁ − S₂)⁺ and the worse is S₁ − (S₁ − S₂)⁺. So the second
    component is the exchange option (S₁ − S₂)⁺, which only a call holds.
    """
    xp = namespace(amounts)
    strike, first, second = amounts
    one, zero = xp.ones_like(side), xp.zeros_like(side)
    is_call = side > 0
    if is_best:
        call_holding = xp.stack([-one, zero, one])
        exchange_quantity = one
        put_combination = Combination.MAX
    else:
        call_holding = xp.stack([-one, one, zero])
        exchange_quantity = -one
        put_combination = Combination.MIN

    chooses_first = (first > second) == is_best
    units_of_first = xp.where(chooses_first, one, zero)
    on_exercise = side * xp.stack([-one, units_of_first, one - units_of_first])
    # The rows are the amounts and the columns the components. The exchange option involves no cash.
    signs = as_float(np.array([[1, 0], [1, 1], [1, 1]]))
    put_quantity = xp.where(strike > 0, one, zero)  # A put with no strike is worthless.
    return _Replication(
        holding=xp.where(is_call, call_holding, zero),
        intrinsic_holding=_if_in_the_money(on_exercise, amounts),
        quantity=xp.stack([put_quantity, xp.where(is_call, exchange_quantity, zero)]),
        signs=one * signs[..., None],
        numeraire=xp.stack([Amount.CASH * one, Amount.FIRST_ASSET * one]),
        combination=xp.stack([put_combination * one, Combination.B_ALONE * one]),
    )


def _if_in_the_money(holding: FloatArray, amounts: FloatArray) -> FloatArray:
    """`holding` for the options where its value at these amounts is positive, and 0 elsewhere."""
    xp = namespace(holding, amounts)
    return xp.where((holding * amounts).sum(axis=0) > 0, holding, 0)
