"""What pricing returns."""

from typing import NamedTuple

from jax import Array

from jaxcos.numerics.types import PyTree


class PriceWithError(NamedTuple):
    """Prices with their errors. Each field holds an entry for each option.

    For a European call or put from a series, the errors from the range and from the terms left out
    are bounds, if the model states its `moment_strip` and `log_cf_envelope`, as the built-in ones
    do. Otherwise they are estimates. So are the errors from the terms left out of a digital, from
    rounding and from a φ that is solved numerically. The error of a contour integral, and that of
    most other contracts, is an estimate from comparing resolutions.

    Attributes:
        value: The price.
        error: `range_error` + `series_error`, as a present value.
        range_error: From the probability outside the truncation range, or from ending the contour.
        series_error: From the terms left out or the resolution, and from rounding.
        converged: Whether `error` is within the tolerance.
        terms: The length of the series, or under finite differences the number of nodes in the
            spot. It is 0 where neither was used.

    Examples:
        >>> import jaxcos as jc
        >>> result = jc.price_with_error(jc.Black(0.2), 100.0, 1.0, forward=100.0)
        >>> print(f"{result.value:.6f} {result.error < 1e-8} {result.converged}")
        7.965567 True True
    """

    value: Array
    error: Array
    range_error: Array
    series_error: Array
    converged: Array
    terms: Array


class Greeks(NamedTuple):
    """A price and its derivatives, per unit and not per percent or per day.

    Each field holds an entry for each option. For two assets, `delta[i]`, `gamma[i, j]` and
    `vanna[i]` are by the spots of assets i and j.

    Attributes:
        price: The price itself.
        delta: By the spot, or by the forward if that was given.
        gamma: The second derivative by the same.
        theta: Per year that passes, with the spot (or forward), the rates and the model constant.
        rho: By the interest rate, with the spot (or forward) constant.
        vega: By the model's spot volatility, or None if the model has none.
        vanna: By the spot and the volatility, or None.
        volga: The second derivative by the volatility, or None.
        parameters: The model's pytree, in which each field holds the derivative by that field.

    Examples:
        >>> import jaxcos as jc
        >>> greeks = jc.greeks(jc.Black(0.2), 100.0, 1.0, spot=100.0)
        >>> print(f"{greeks.delta:.4f} {greeks.vega:.4f} {greeks.parameters.sigma:.4f}")
        0.5398 39.6953 39.6953
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    vega: Array | None
    vanna: Array | None
    volga: Array | None
    parameters: PyTree
