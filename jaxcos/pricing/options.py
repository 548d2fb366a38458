"""The one place where invalid inputs are made harmless.

A concrete input that is not valid has raised an error by now. A traced one cannot. So each invalid
entry is replaced by an ordinary value, which keeps solvers from running long and keeps NaN out of
the other options' derivatives. A mask remembers it, and the result is NaN there.
"""

import copy
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.models.base import Model
from jaxcos.models.validity import model_is_valid
from jaxcos.numerics import expansion
from jaxcos.numerics.arrays import as_float, on_host, standard_promotion, stop_gradient
from jaxcos.numerics.expansion import Expansion, Number
from jaxcos.numerics.types import BoolArray, FloatArray, Shape
from jaxcos.pricing.inputs import Inputs
from jaxcos.products import dates
from jaxcos.products.contract import Contract, numeric_terms
from jaxcos.term_structure import FlatRates, GivenForward


class OptionBatch(NamedTuple):
    """The options of one call. Each array keeps its own shape, and broadcasts to `shape`."""

    strike: FloatArray
    maturity: FloatArray  #: In years from today. It may be 0.
    markets: tuple[FlatRates | GivenForward, ...]  #: One for each asset.
    call: BoolArray
    contract: Contract
    shape: Shape
    valid: BoolArray  #: Whether the option's inputs and the model were all valid.
    model_is_valid: BoolArray
    #: For Greeks, the time that has passed: it is 0, and theta is the derivative by it.
    elapsed: Expansion | None = None

    @property
    def with_greeks(self) -> bool:
        return self.elapsed is not None

    @property
    def market(self) -> FlatRates:
        """That of the one asset, for a contract that needs a spot."""
        (market,) = self.markets
        assert isinstance(market, FlatRates)
        return market

    def time_to(self, time: FloatArray) -> Number:
        """The time from now until a time in the calendar."""
        return time if self.elapsed is None else time - self.elapsed

    def time_to_date(self, date: FloatArray) -> Number:
        """The same for one of the contract's dates. A date of today stays today as time passes."""
        return expansion.where(date > 0, self.time_to(date), 0.0)

    def forward(self, time: Number, asset: int = 0) -> Number:
        """An asset's forward for a time from now."""
        return self.markets[asset].after(self.elapsed).forward(time)

    def discount(self, time: Number) -> Number:
        return self.markets[0].after(self.elapsed).discount(time)


def make_harmless(model: Model | None, inputs: Inputs, shape: Shape) -> OptionBatch:
    """The options of checked `inputs`, with ordinary values in place of invalid traced ones."""
    model_valid = True if on_host(model) else model_is_valid(stop_gradient(model))
    valid, numbers = model_valid, {}
    for name, (value, domain) in inputs.numbers().items():
        numbers[name], is_valid = within(domain, value)
        valid = valid & is_valid

    contract = inputs.contract
    if not on_host((contract, numbers["maturity"])):
        contract, terms_valid = _harmless_terms(contract, numbers["maturity"])
        valid = valid & terms_valid

    markets: tuple[FlatRates | GivenForward, ...]
    if inputs.market.spot is None:
        markets = (GivenForward(numbers["forward"], numbers.get("discount", 1.0)),)
    else:
        assets = ["[0]", "[1]"] if type(inputs.market.spot) is tuple else [""]
        rate = numbers.get("rate", 0.0)
        markets = tuple(
            FlatRates(numbers[f"spot{i}"], rate, numbers.get(f"dividend{i}", 0.0)) for i in assets
        )
    strike, maturity = numbers["strike"], numbers["maturity"]
    return OptionBatch(strike, maturity, markets, inputs.call, contract, shape, valid, model_valid)


def within(domain: checks.Interval, value: FloatArray) -> tuple[FloatArray, BoolArray]:
    """`value` as floats, with 1 wherever it lies outside its domain, and where it lies inside."""
    if not isinstance(value, Array):
        return as_float(value), True
    return _traced_within(type(domain), tuple(domain), value)


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _traced_within(
    kind: type[checks.Interval], ends: tuple[float, float, bool], value: Array
) -> tuple[Array, Array]:
    value = jnp.asarray(value, float)
    is_valid = kind(*ends).holds(value)
    return jnp.where(is_valid, value, 1.0), is_valid


def _harmless_terms(contract: Contract, maturity: FloatArray) -> tuple[Contract, BoolArray]:
    valid, terms = contract._conditions(maturity), {}
    for name, (value, domain) in numeric_terms(contract).items():
        terms[name], is_valid = within(domain, value)
        if is_valid is not True:
            valid = valid & (is_valid if name in contract._per_option else is_valid.all())
    if isinstance(times := terms.get("dates"), Array):
        # Dates out of order would make steps of negative length.
        terms["dates"] = jnp.where(dates.are_in_order(times), times, 1 + np.arange(len(times)))
    harmless = copy.copy(contract)
    vars(harmless).update(terms)
    return harmless, valid
