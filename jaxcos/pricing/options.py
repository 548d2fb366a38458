"""The one place where invalid inputs are made harmless.

A concrete input that is not valid has raised an error by now. A traced one cannot. So each invalid
entry is replaced by an ordinary value, which keeps solvers from running long and keeps NaN out of
the other options' derivatives. A mask remembers it, and the result is NaN there.
"""

import copy
from functools import partial
from typing import NamedTuple, TypeAlias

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
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.products import dates
from jaxcos.products.contract import Contract, numeric_terms
from jaxcos.term_structure import DatedInputs, DatedMarket, FlatRates, GivenForward

#: The market of one asset.
AnyMarket: TypeAlias = FlatRates | DatedMarket | GivenForward

# Invalid curves and dividends are replaced by 1, 2, 3, … times this, so that no NaN reaches a
# gradient. Such numbers are valid as times, as rates and as amounts.
_PLACEHOLDER_STEP = 1e-3


class OptionBatch(NamedTuple):
    """The options of one call. Each array keeps its own shape, and broadcasts to `shape`."""

    strike: FloatArray
    maturity: FloatArray  #: In years from today. It may be 0.
    markets: tuple[AnyMarket, ...]  #: One for each asset.
    call: BoolArray
    contract: Contract
    shape: Shape
    valid: BoolArray  #: Whether the option's inputs and the model were all valid.
    model_is_valid: BoolArray
    #: For Greeks, the time that has passed: it is 0, and theta is the derivative by it.
    elapsed: Expansion | None = None

    @classmethod
    def of_one(
        cls,
        strike: FloatArray,
        maturity: FloatArray,
        market: AnyMarket,
        call: BoolArray,
        contract: Contract,
    ) -> "OptionBatch":
        """One option whose inputs are known to be valid."""
        return cls(strike, maturity, (market,), call, contract, (), True, True)

    @property
    def with_greeks(self) -> bool:
        return self.elapsed is not None

    @property
    def market(self) -> FlatRates | DatedMarket:
        """That of the one asset, for a contract that needs a spot."""
        (market,) = self.markets
        assert not isinstance(market, GivenForward)
        return market

    @property
    def has_dividends(self) -> bool:
        """Whether the one asset pays cash dividends."""
        return isinstance(self.market, DatedMarket) and self.market.dated.cash is not None

    def less_escrow(self) -> "OptionBatch":
        """The options on the risky part of the spot, which is the spot less any escrow."""
        market = self.market
        if not isinstance(market, DatedMarket) or not self.has_dividends:
            return self
        later = market.after(self.elapsed)
        spot = market.spot - later.value_of_dividends(0.0, self.time_to(self.maturity))
        flat, dated = market.flat._replace(spot=spot), market.dated._replace(cash=None)
        return self._replace(markets=(DatedMarket(flat, dated),))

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
    strike, strike_valid = within(inputs.contract.strikes, inputs.strike)
    maturity, maturity_valid = within(checks.NON_NEGATIVE, inputs.maturity)
    markets, markets_valid = harmless_markets(inputs.market, inputs.dated)
    valid = model_valid & strike_valid & maturity_valid & markets_valid

    contract = inputs.contract
    if not on_host((contract, maturity)):
        contract, terms_valid = _harmless_terms(contract, maturity)
        valid = valid & terms_valid
    return OptionBatch(strike, maturity, markets, inputs.call, contract, shape, valid, model_valid)


def harmless_markets(
    keywords: MarketKeywords, dated: tuple[DatedInputs, ...]
) -> tuple[tuple[AnyMarket, ...], BoolArray]:
    """Each asset's market, with ordinary values in place of invalid ones, and where none was."""
    valid, numbers = True, {}
    for name, (value, domain) in keywords.numbers().items():
        numbers[name], is_valid = within(domain, value)
        valid = valid & is_valid
    if keywords.spot is None:
        return (GivenForward(numbers["forward"], numbers.get("discount", 1.0)),), valid

    assets = ["[0]", "[1]"] if type(keywords.spot) is tuple else [""]
    rate = numbers.get("rate", 0.0)
    flat = tuple(
        FlatRates(numbers[f"spot{i}"], rate, numbers.get(f"dividend{i}", 0.0)) for i in assets
    )
    if not dated:
        return flat, valid
    markets, are_valid = zip(*map(_harmless_market, flat, dated), strict=True)
    for is_valid in are_valid:
        valid = valid & is_valid
    return markets, valid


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


def _harmless_market(flat: FlatRates, dated: DatedInputs) -> tuple[DatedMarket, BoolArray]:
    dated = jax.tree.map(as_float, dated)
    if on_host((flat, dated)):
        return DatedMarket(flat, dated), True
    return _traced_market(flat, dated)


@jax.jit
@standard_promotion
def _traced_market(flat: FlatRates, dated: DatedInputs) -> tuple[DatedMarket, Array]:
    def placeholder(array: Array) -> Array:
        return _PLACEHOLDER_STEP * (
            1 + jnp.arange(array.size, dtype=array.dtype).reshape(array.shape)
        )

    is_valid = dated.is_valid()
    dated = jax.tree.map(lambda array: jnp.where(is_valid, array, placeholder(array)), dated)
    dividends = stop_gradient(DatedMarket(flat, dated).value_of_dividends(0.0, np.inf))
    is_covered = dividends < flat.spot
    flat = flat._replace(spot=jnp.where(is_covered, flat.spot, 2 * dividends))
    return DatedMarket(flat, dated), is_valid & is_covered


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
