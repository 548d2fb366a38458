"""Cumulants of the log return ln(F_T/F_0), and the truncation range that they give."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.engine.devices import to_host
from jaxcos.engine.formulas import Formula
from jaxcos.models.base import Model, Parameter
from jaxcos.models.cumulant_range import by_differentiation, centre_and_spread
from jaxcos.models.validity import (
    check_model,
    model_is_valid,
    require_one_asset,
    require_single_model,
)
from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.call import as_jax
from jaxcos.pricing.options import within

#: From a model, one maturity and a setting, such as the order, to a few numbers.
AtOneMaturity = Callable[..., Sequence[Array]]


def cumulants(model: Model, maturity: Parameter, order: int = 4) -> Array:
    """The cumulants of the log return ln(F_T/F_0), by automatic differentiation of `log_cf`.

    Args:
        model: A model of one asset.
        maturity: Times in years, of any shape.
        order: The highest cumulant. The time to compile more than doubles with each order.

    Returns:
        c1 … c_order, along a new first axis.

    Examples:
        >>> import jaxcos as jc
        >>> jc.cumulants(jc.Black(0.5), 2.0, order=2).tolist()
        [-0.25, 0.5]
    """
    order = checks.count("order", order)
    return as_jax(_at_each_maturity(by_differentiation, order, model, maturity))


def analytic_cumulants(model: Model, maturity: Parameter) -> Array:
    """The first, second and fourth cumulant of the log return, in closed form.

    Args:
        model: A model of one asset.
        maturity: Times in years, of any shape.

    Returns:
        c1, c2 and c4, along a new first axis.

    Raises:
        ValueError: If the model has no closed form for them.

    Examples:
        >>> import jaxcos as jc
        >>> jc.analytic_cumulants(jc.Black(0.5), 2.0).tolist()
        [-0.25, 0.5, 0.0]
    """
    return as_jax(_at_each_maturity(_closed_form, None, model, maturity))


def truncation_range(
    model: Model, maturity: Parameter, L: Parameter = 12, fourth_cumulant: bool = True
) -> tuple[Array, Array]:
    """The range of the log return on which `COS` and `ClassicCOS` sum their series.

    The cumulants come from the model's closed form if it has one, and from `cumulants` if not.

    Args:
        model: A model of one asset.
        maturity: Times in years, of any shape.
        L: The half-width of the range, in units of the spread below.
        fourth_cumulant: Whether the spread is √(|c2| + √|c4|), and not √|c2|.

    Returns:
        The ends (a, b) = c1 ∓ L × spread.

    Examples:
        >>> import jaxcos as jc
        >>> a, b = jc.truncation_range(jc.Black(0.2), 1.0, L=10)
        >>> print(f"{a:.2f} {b:.2f}")
        -2.02 1.98
    """
    L = checks.required("L", L)
    checks.POSITIVE.check("L", L)
    found = _at_each_maturity(centre_and_spread, bool(fourth_cumulant), model, maturity)
    return as_jax(_ends(found, to_host(L)))


@numpy_or_jit
def _ends(found: FloatArray, L: FloatArray) -> tuple[FloatArray, FloatArray]:
    centre, spread = found
    half_width = namespace(found, L).where(L > 0, L * spread, np.nan)
    return centre - half_width, centre + half_width


def _closed_form(model: Model, maturity: Array, _: None) -> Sequence[Array]:
    if (values := model.analytic_cumulants(maturity)) is None:
        raise ValueError(
            f"{type(model).__name__} has no closed-form cumulants: "
            "use cumulants(model, maturity), which differentiates log_cf"
        )
    return values


def _at_each_maturity(
    function: AtOneMaturity, setting: Hashable, model: Model, maturity: Parameter
) -> FloatArray:
    """A function's values on a new first axis, with NaN where the inputs are not valid."""
    require_one_asset(model)
    check_model(model)
    maturity = checks.required("maturity", maturity)
    checks.NON_NEGATIVE.check("maturity", maturity)
    return _OVER_MATURITIES(*to_host((model, maturity)), settings=(function, setting))


def _over_maturities(
    function: AtOneMaturity, setting: Hashable, model: Model, maturity: Array
) -> Array:
    require_single_model(model)
    times, is_valid = within(checks.NON_NEGATIVE, maturity.ravel())
    values = jax.vmap(lambda time: jnp.array(function(model, time, setting), float), out_axes=1)(
        times
    )
    values = jnp.where(is_valid & model_is_valid(model), values, jnp.nan)
    return values.reshape(len(values), *maturity.shape)


# One maturity at a time, because scalar operations compile soonest.
_OVER_MATURITIES = Formula(_over_maturities, lengths=(1,), unfused=True)
