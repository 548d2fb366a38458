"""Prices and Greeks of any contract."""

from jax import Array
from jax.typing import ArrayLike

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.pricing import assembly
from jaxcos.pricing.call import as_jax, run
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.registry import ValueFunction, in_market, look_up, method_for
from jaxcos.pricing.risk_factors import with_risk_factors
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.products.american import American
from jaxcos.products.asian import Asian
from jaxcos.products.contract import Contract
from jaxcos.products.european import EUROPEAN
from jaxcos.products.paths import Barrier, Bermudan
from jaxcos.products.results import Greeks, PriceWithError
from jaxcos.term_structure import Market

#: For two assets it is a pair, whose entries broadcast with the other arguments.
PerAsset = ArrayLike | tuple[ArrayLike, ArrayLike]
Markets = Market | tuple[Market, Market]
_NOTE_ON_GREEKS = ". Where the price met it, the Greeks differed between the finest resolutions"


def price(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: PerAsset | None = None,
    rate: ArrayLike | None = None,
    dividend: PerAsset | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    market: Markets | None = None,
    call: ArrayLike = True,
    contract: Contract = EUROPEAN,
    method: Method | None = None,
    tol: float | None = None,
) -> Array:
    """Present values of options.

    Give the market as `spot`, with `rate` and `dividend`; as `forward`, with `discount`; or as a
    `market`. Its numbers, the strike, the maturity and `call` broadcast as in NumPy.

    Args:
        model: One model. A batch of models goes through `jax.vmap`.
        strike: The strikes.
        maturity: The times to maturity, in years.
        spot: The underlying's price today. For two assets it is a pair.
        rate: The continuously compounded interest rate, 0 by default.
        dividend: The continuous dividend yield, 0 by default. For two assets it is a pair.
        forward: The forward for each maturity, in place of `spot`. Only Europeans take it.
        discount: The discount factor for each maturity, 1 by default.
        market: A `Market`, which may have curves and cash dividends, in place of the five above.
            For two assets it is a pair of them, with one rate.
        call: True for a call and False for a put.
        contract: What the options pay. They are European by default.
        method: Another method for European options, such as `LordKahl()`.
        tol: The error allowed, as a fraction of discount × max(F, K), in place of `method`. The
            default depends on the contract and the model, and is 1e-10 for Europeans.

    Returns:
        A price for each option. Under tracing it is NaN where an input is not valid.

    Raises:
        ValueError: If a concrete input is not valid, or the model does not price the contract.

    Warns:
        AccuracyWarning: If a concrete price misses the tolerance.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
        >>> print(f"{jc.price(model, 100.0, 0.02, spot=100.0, rate=0.05):.8f}")
        1.17751562
    """
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    inputs, value, chosen = _prepare(
        model, strike, maturity, keywords, market, call, contract, method, tol
    )

    def pricing(model: Model, options: OptionBatch) -> tuple[FloatArray, BoolArray]:
        valuation = value(model, options, chosen)
        return assembly.as_price(options, valuation, tolerance_of(chosen))

    return as_jax(run(pricing, model, inputs, chosen))


def price_with_error(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: PerAsset | None = None,
    rate: ArrayLike | None = None,
    dividend: PerAsset | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    market: Markets | None = None,
    call: ArrayLike = True,
    contract: Contract = EUROPEAN,
    method: Method | None = None,
    tol: float | None = None,
) -> PriceWithError:
    """Present values with their errors, and whether each met the tolerance.

    It takes the arguments of [`price`][jaxcos.price]. Under `jit` nothing can warn, so this is the
    way to learn of a miss there.

    Returns:
        The prices and their errors, with an entry for each option in every field.

    Examples:
        >>> import jaxcos as jc
        >>> result = jc.price_with_error(jc.Black(0.2), 100.0, 1.0, forward=100.0, tol=1e-6)
        >>> print(f"{result.value:.4f} {result.error <= 1e-6 * 100} {result.converged}")
        7.9656 True True
    """
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    inputs, value, chosen = _prepare(
        model, strike, maturity, keywords, market, call, contract, method, tol
    )

    def pricing(model: Model, options: OptionBatch) -> tuple[PriceWithError, BoolArray]:
        valuation = value(model, options, chosen)
        result = assembly.as_price_with_error(options, valuation, tolerance_of(chosen))
        return result, result.converged

    return as_jax(run(pricing, model, inputs, chosen))


def greeks(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: PerAsset | None = None,
    rate: ArrayLike | None = None,
    dividend: PerAsset | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    market: Markets | None = None,
    call: ArrayLike = True,
    contract: Contract = EUROPEAN,
    method: Method | None = None,
    tol: float | None = None,
) -> Greeks:
    """Present values with their Greeks, and their derivatives by every parameter of the model.

    It takes the arguments of [`price`][jaxcos.price]. The tolerance is that of the price. Those of
    a path contract are also refined until two resolutions agree on them.

    Returns:
        The Greeks, each per unit and not per percent or per day.

    Warns:
        AccuracyWarning: If a concrete price misses the tolerance, or its Greeks do not settle.

    Examples:
        >>> import jaxcos as jc
        >>> greeks = jc.greeks(jc.Black(0.2), 100.0, 1.0, spot=100.0, rate=0.05)
        >>> print(f"{greeks.delta:.4f} {greeks.gamma:.4f} {greeks.theta:.4f}")
        0.6368 0.0188 -6.4140
    """
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    inputs, value, chosen = _prepare(
        model, strike, maturity, keywords, market, call, contract, method, tol
    )

    def pricing(model: Model, options: OptionBatch) -> tuple[Greeks, BoolArray]:
        valuation = value(model, with_risk_factors(options), chosen)
        return assembly.as_greeks(model, options, valuation, tolerance_of(chosen))

    note = _NOTE_ON_GREEKS if isinstance(contract, American | Bermudan | Barrier | Asian) else ""
    result = run(pricing, model, inputs, chosen, note)
    return as_jax(assembly.stack_assets(result))


def _prepare(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    keywords: MarketKeywords,
    market: Markets | None,
    call: ArrayLike,
    contract: Contract,
    method: Method | None,
    tol: float | None,
) -> tuple[Inputs, ValueFunction, Method]:
    """A call's inputs, the function that values its contract, and the method to give that."""
    registration = look_up(contract, model)
    inputs = Inputs.of(strike, maturity, keywords, call, contract, market)
    registration = in_market(registration, model, inputs)
    return inputs, registration.value, method_for(registration, method, tol)
