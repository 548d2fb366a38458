"""The distribution of the underlying at maturity: digital options, and the density."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.methods.base import DEFAULT_TOL, Method
from jaxcos.methods.payoffs import DENSITY, DIGITAL
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.expansion import frozen, where
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.pricing import assembly
from jaxcos.pricing.call import as_jax, run
from jaxcos.pricing.contracts.european import ForwardOptions, solve_payoff
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import choose_method, tolerance_of
from jaxcos.pricing.valuation import Valuation
from jaxcos.products.european import European
from jaxcos.term_structure import Market


def digital_price(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    market: Market | None = None,
    call: ArrayLike = True,
    method: Method | None = None,
    tol: float | None = None,
) -> Array:
    """Present values of cash-or-nothing options, which pay 1 if they end in the money.

    It takes the arguments of [`price`][jaxcos.price], except `contract`. The tolerance is a
    fraction of the discount factor.

    Returns:
        A price for each option.

    Examples:
        >>> import jaxcos as jc
        >>> print(f"{jc.digital_price(jc.Black(0.2), 100.0, 1.0, forward=100.0):.6f}")
        0.460172
    """
    chosen = choose_method(method, tol, DEFAULT_TOL)
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    inputs = Inputs.of(strike, maturity, keywords, call, market=market)
    if inputs.has_spot_dividends:
        raise ValueError('digital options take "escrowed" dividends, and not dividend_model="spot"')

    def pricing(model: Model, options: OptionBatch) -> tuple[FloatArray, BoolArray]:
        european = ForwardOptions.of(options)
        z = european.log_strike()
        # The solver gives P(y < z), less 1 where z ≥ 0.
        below = solve_payoff(model, chosen, DIGITAL, european, z)
        in_the_money = where(options.call == (z < 0), 1.0, 0.0)
        probability = below.times(where(options.call, -1.0, 1.0)).plus(Valuation(in_the_money))
        if chosen.adaptive:
            probability = probability.clipped(0.0, 1.0)
        valuation = probability._replace(unit=1.0).times(european.discount)
        return assembly.as_price(options, valuation, tolerance_of(chosen))

    return as_jax(run(pricing, model, inputs, chosen))


class _LogStrikes(European):
    """Stands for the points of a density, which are given in the place of strikes."""

    strikes = checks.FINITE


def density(
    model: Model,
    x: ArrayLike,
    maturity: ArrayLike,
    *,
    method: Method | None = None,
    tol: float | None = None,
) -> Array:
    """The probability density of the log return ln(F_T/F_0).

    Args:
        model: A model of one asset.
        x: The log returns. They broadcast with the maturity.
        maturity: Positive times, in years.
        method: Another method, such as `LordKahl()`.
        tol: The error allowed, as a fraction of max(1, density), in place of `method`. The default
            is 1e-10.

    Returns:
        The density at each point.

    Examples:
        >>> import jaxcos as jc
        >>> print(f"{jc.density(jc.Black(0.2), -0.02, 1.0):.6f}")
        1.994711
    """
    chosen = choose_method(method, tol, DEFAULT_TOL)
    inputs = Inputs.of(
        checks.required("x", x), maturity, MarketKeywords(forward=1.0), True, _LogStrikes()
    )
    checks.FINITE.check("x", inputs.strike)
    checks.POSITIVE.check("maturity", inputs.maturity)

    def pricing(model: Model, options: OptionBatch) -> tuple[FloatArray, BoolArray]:
        options = options._replace(valid=options.valid & (options.maturity > 0))
        valuation = solve_payoff(model, chosen, DENSITY, ForwardOptions.of(options), options.strike)
        if chosen.adaptive:
            valuation = valuation.clipped(0.0, np.inf)
        size = abs(frozen(valuation.value))
        valuation = valuation._replace(unit=namespace(size).maximum(size, 1))
        return assembly.as_price(options, valuation, tolerance_of(chosen))

    return as_jax(run(pricing, model, inputs, chosen))
