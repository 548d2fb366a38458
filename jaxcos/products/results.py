"""What the pricing of any contract returns, and the functions that it consists of."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.products.inputs import Inputs

Result = TypeVar("Result")
#: It gives its result, and the count of entries that are inaccurate.
Formula = Callable[[Model, Inputs, Method], tuple[Result, Any]]


class PriceWithError(NamedTuple):
    """Prices with bounds on their errors, each field holding an entry per option."""

    value: Array
    error: Array  #: `range_error` + `series_error`, as a present value.
    range_error: Array  #: From the mass outside the range, or the end of the contour.
    series_error: Array  #: From the terms left out, or the contour's step, and from rounding.
    converged: Array  #: Whether `error` is within the method's tolerance.
    terms: Array  #: The length of the series; 0 where none was used.


class Greeks(NamedTuple):
    """A price and its derivatives, each field holding an entry per option.

    For two assets, `delta[i]`, `gamma[i, j]` and `vanna[i]` are by the spots of assets i and j.
    """

    price: Array
    delta: Array  #: By the spot, or by the forward if that was given.
    gamma: Array
    theta: Array  #: Per year that passes, at constant rates and spot (or forward).
    rho: Array  #: By the interest rate, at constant spot (or forward).
    vega: Array | None  #: By the model's spot volatility; None if it has none.
    vanna: Array | None
    volga: Array | None
    parameters: Any  #: The model's pytree, each field holding the derivative by that field.


class Pricer(NamedTuple):
    """One contract's formulas under one family of models."""

    price: Formula[Array]
    price_with_error: Formula[PriceWithError]
    greeks: Formula[Greeks]


class Inverter(NamedTuple):
    """One contract's Black vols."""

    #: From prices to vols, and to the place in `causes`, from 1, of the reason why one has none.
    vols: Callable[[Any, Inputs], tuple[Any, Any]]
    causes: Sequence[str]
