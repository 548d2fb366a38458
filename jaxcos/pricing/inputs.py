"""The arguments that the public functions share, as the user gave them, and their checks."""

from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced
from jaxcos.numerics.pytrees import have_equal_leaves
from jaxcos.numerics.times import falls_within
from jaxcos.numerics.types import BoolArray, FloatArray, Shape
from jaxcos.products.contract import Contract, check_terms, per_option_shapes
from jaxcos.products.european import EUROPEAN, European
from jaxcos.products.two_assets import TwoAssetContract
from jaxcos.term_structure import DatedInputs, Market
from jaxcos.term_structure.dated import CashDividends, SpotDividends


class MarketKeywords(NamedTuple):
    """None for each that was left out. For two assets, the spot and the dividend are pairs."""

    spot: FloatArray = None
    rate: FloatArray = None
    dividend: FloatArray = None
    forward: FloatArray = None
    discount: FloatArray = None

    def numbers(self) -> dict[str, tuple[FloatArray, checks.Interval]]:
        """Each number that was given, with its domain. Those of a pair are named as `spot[0]`."""
        named: dict[str, tuple[FloatArray, checks.Interval]] = {}
        for name, value in zip(self._fields, self, strict=True):
            if type(value) is tuple:
                named |= {f"{name}[{i}]": (x, checks.ARGUMENTS[name]) for i, x in enumerate(value)}
            elif value is not None:
                named[name] = value, checks.ARGUMENTS[name]
        return named


class Inputs(NamedTuple):
    """Options and their market, converted to numbers but not yet checked."""

    strike: FloatArray
    maturity: FloatArray
    market: MarketKeywords
    call: BoolArray
    contract: Contract
    #: Each asset's curves and cash dividends, or nothing if no asset has any.
    dated: tuple[DatedInputs, ...] = ()

    @classmethod
    def of(
        cls,
        strike: object,
        maturity: object,
        keywords: MarketKeywords,
        call: object = True,
        contract: Contract = EUROPEAN,
        market: Market | Sequence[Market] | None = None,
    ) -> Self:
        keywords, dated = given_market(keywords, market, isinstance(contract, TwoAssetContract))
        strike, maturity = checks.required("strike", strike), checks.required("maturity", maturity)
        if dated:
            dated = tuple(_until(maturity, each) for each in dated)
            dated = dated if any(each.curves or each.cash for each in dated) else ()
        return cls(strike, maturity, keywords, _as_boolean(call), contract, dated)

    @property
    def dividends(self) -> list[CashDividends]:
        """Those of each asset that has cash dividends."""
        return [each.cash for each in self.dated if each.cash is not None]

    @property
    def has_spot_dividends(self) -> bool:
        """Whether even a European price depends on more than the forward."""
        return any(isinstance(cash, SpotDividends) for cash in self.dividends)

    def numbers(self) -> dict[str, tuple[FloatArray, checks.Interval]]:
        """The strike, the maturity and the market's numbers, each with its domain."""
        return {
            "strike": (self.strike, self.contract.strikes),
            "maturity": (self.maturity, checks.NON_NEGATIVE),
            **self.market.numbers(),
        }

    def check(self) -> None:
        """Raise ValueError for a concrete argument that is not valid."""
        for name, (value, domain) in self.numbers().items():
            domain.check(name, value)
        if self.market.spot is None and not isinstance(self.contract, European):
            raise ValueError(
                f"{type(self.contract).__name__} options need spot (with rate and dividend), not "
                "forward. A future is a spot whose dividend equals the rate"
            )
        # A contract that JAX has put together from leaves has not been checked yet.
        check_terms(self.contract)
        self.contract._check_maturity(self.maturity)

    def shape(self, **others: Shape) -> Shape:
        """The shape of the result, to which the options and any `others` broadcast."""
        shapes = {name: getattr(value, "shape", ()) for name, (value, _) in self.numbers().items()}
        shapes["call"] = getattr(self.call, "shape", ())
        return checks.broadcast_shape(shapes | per_option_shapes(self.contract) | others)


def given_market(
    keywords: MarketKeywords, market: Market | Sequence[Market] | None, is_pair: bool
) -> tuple[MarketKeywords, tuple[DatedInputs, ...]]:
    """The market of one asset or of a pair, from its keywords or from `market=`."""
    if market is not None:
        return _unpacked(market, keywords, is_pair)
    converted = _two_assets(keywords) if is_pair else _one_asset(keywords)
    checks.warn_of_cash_as_rate("rate", keywords.rate)
    for dividend in (converted.dividend or ()) if is_pair else [keywords.dividend]:
        checks.warn_of_cash_as_rate("dividend", dividend)
    return converted, ()


def _unpacked(
    market: Market | Sequence[Market], others: MarketKeywords, is_pair: bool
) -> tuple[MarketKeywords, tuple[DatedInputs, ...]]:
    """The numbers of `market=` that broadcast with the options, and those that do not."""
    if given := [name for name, value in others._asdict().items() if value is not None]:
        advice = (
            "" if given[0] in ("forward", "discount") else f": use market.replace({given[0]}=...)"
        )
        raise ValueError(f"give either market or {given[0]}, not both{advice}")
    markets = list(market) if isinstance(market, tuple | list) and is_pair else [market]
    if not all(isinstance(each, Market) for each in markets):
        raise TypeError(f"market must be a jaxcos.Market, got {market!r:.80}")
    if is_pair and len(markets) != 2:
        raise ValueError("two assets need market=(first, second), with one rate")
    first, *rest = cast(list[Market], markets)
    for each in (first, *rest):
        each._check()  # A market that JAX has put together from leaves has not been checked yet.
    flat, dated = first._term_structure()
    if not rest:
        return MarketKeywords(*flat), (dated,)

    rates = first.rate, rest[0].rate
    if not any(map(is_traced, jax.tree.leaves(rates))) and not have_equal_leaves(*rates):
        raise ValueError(f"the two markets must have one rate, got {rates[0]} and {rates[1]}")
    other_flat, other_dated = rest[0]._term_structure()
    spots, yields = (flat.spot, other_flat.spot), (flat.dividend, other_flat.dividend)
    return MarketKeywords(spots, flat.rate, yields), (dated, other_dated._replace(rate=dated.rate))


def _until(maturity: FloatArray, dated: DatedInputs) -> DatedInputs:
    """Without cash dividends if all are known to come after maturity, so that they cost nothing."""
    if dated.cash is None or is_traced(maturity) or is_traced(dated.cash.times):
        return dated
    is_paid = falls_within(np.asarray(dated.cash.times), 0.0, np.max(maturity, initial=0))
    return dated if is_paid.any() else dated._replace(cash=None)


def _one_asset(given: MarketKeywords) -> MarketKeywords:
    market = MarketKeywords._make(map(checks.as_real, given._fields, given))
    if (market.spot is None) == (market.forward is None):
        raise ValueError(
            "give either spot (with rate and dividend) or forward (with discount), or else market"
        )
    if market.spot is not None and market.discount is not None:
        raise ValueError("discount goes with forward; with spot, give rate")
    if market.spot is None and not (market.rate is None and market.dividend is None):
        raise ValueError("rate and dividend go with spot; with forward, give discount")
    return market


def _two_assets(given: MarketKeywords) -> MarketKeywords:
    if given.spot is None or given.forward is not None or given.discount is not None:
        raise ValueError(
            "two assets need spot=(S1, S2), with rate and dividend=(q1, q2), and not "
            "forward or discount. A future is a spot whose dividend equals the rate"
        )
    dividend = None if given.dividend is None else _pair("dividend", given.dividend)
    return MarketKeywords(_pair("spot", given.spot), checks.as_real("rate", given.rate), dividend)


def _pair(name: str, value: FloatArray) -> tuple[FloatArray, ...]:
    """From a tuple or a list, or an array with the assets along its first axis."""
    if not isinstance(value, tuple | list) and not is_traced(value):
        value = np.asarray(value)
    if getattr(value, "ndim", 1) == 0 or len(value) != 2:
        raise ValueError(f"{name} must be a pair, with an entry for each asset, got {value}")
    return tuple(checks.required(f"{name}[{i}]", value[i]) for i in range(2))


def _as_boolean(call: BoolArray) -> BoolArray:
    if call is True or call is False:
        return call
    if is_traced(call):
        return call.astype(float) > 0
    array = call if isinstance(call, Array) else np.asarray(call)
    if array.dtype != bool and (array.dtype.kind in "SU" or not np.isin(array, (0, 1)).all()):
        raise ValueError(f"call must be True, False or an array of them, got {call!r}")
    return array.astype(bool)
