"""Cumulants of ln(F_T/F_0), and the truncation range that they give."""

import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.engine.devices import to_host
from jaxcos.engine.programs import Program, elementwise
from jaxcos.models.base import Model, Parameter
from jaxcos.models.cumulant_range import by_differentiation, centre_and_spread
from jaxcos.models.validity import (
    check_model,
    model_is_valid,
    require_one_asset,
    require_single_model,
)
from jaxcos.numerics.arrays import namespace, numpy_or_jit, on_host
from jaxcos.numerics.hints import UNFUSED
from jaxcos.products.calls import as_jax


def cumulants(model: Model, maturity: Parameter, order: int = 4) -> Array:
    """c1 … c_order along the first axis: the derivatives of ln φ(−is) at s = 0, by autodiff.

    >>> from jaxcos.models import Black
    >>> cumulants(Black(0.5), 2.0, order=2).tolist()
    [-0.25, 0.5]
    """
    if not isinstance(order, numbers.Integral) or order < 1:
        raise ValueError(f"order must be a whole number of at least 1, got {order!r}")
    return as_jax(_at_each_maturity("autodiff", int(order), model, maturity))


def analytic_cumulants(model: Model, maturity: Parameter) -> Array:
    """c1, c2 and c4 in closed form, along the first axis."""
    return as_jax(_at_each_maturity("closed form", None, model, maturity))


def truncation_range(
    model: Model, maturity: Parameter, L: Parameter = 12, fourth_cumulant: bool = True
) -> tuple[Array, Array]:
    """(a, b) = c1 ∓ L√(|c2| + √|c4|), or c1 ∓ L√|c2| without the fourth cumulant.

    The cumulants come from the model's closed form if it has one, and from autodiff if not.
    """
    L = checks.required("L", L)
    checks.POSITIVE.check("L", L)
    found = _at_each_maturity("range", bool(fourth_cumulant), model, maturity)
    return as_jax(_ends(found, to_host(L)))


@numpy_or_jit
def _ends(found: Any, L: Any) -> tuple[Any, Any]:
    half_width = namespace(found, L).where(L > 0, L * found[1], np.nan)
    return found[0] - half_width, found[0] + half_width


def _closed_form(model: Model, maturity: Array, _: None) -> Sequence[Array]:
    if (values := model.analytic_cumulants(maturity)) is None:
        raise ValueError(
            f"{type(model).__name__} has no closed-form cumulants: "
            "use cumulants(model, maturity), which differentiates log_cf"
        )
    return values


_FORMULAS: dict[str, Callable[[Model, Array, Any], Sequence[Array]]] = {
    "autodiff": by_differentiation,
    "closed form": _closed_form,
    "range": centre_and_spread,
}


def _at_each_maturity(formula: str, setting: Any, model: Model, maturity: Parameter) -> Any:
    """A formula's values on a new first axis, with NaN where the inputs are not valid."""
    require_one_asset(model)
    check_model(model)
    maturity = checks.required("maturity", maturity)
    checks.NON_NEGATIVE.check("maturity", maturity)
    model, maturity = to_host((model, maturity))
    if on_host((model, maturity)):
        return elementwise(_tile, (formula, setting), model, [maturity], lengths=(1,))
    return _vectorised((formula, setting), model, maturity)


@partial(numpy_or_jit, static=(0,))
def _vectorised(key: tuple[str, Any], model: Model, maturity: Array) -> Array:
    require_single_model(model)

    def evaluate(time: Array) -> Array:
        valid = checks.NON_NEGATIVE.holds(time)
        values = jnp.array(_FORMULAS[key[0]](model, jnp.where(valid, time, 1.0), key[1]), float)
        return jnp.where(valid & model_is_valid(model), values, jnp.nan)

    maturity = jnp.asarray(maturity, float)
    values = jax.vmap(evaluate, out_axes=1)(maturity.ravel())
    return values.reshape(len(values), *maturity.shape)


@partial(Program, options=UNFUSED)
def _tile(key: tuple[str, Any], model: Model, tile: Array) -> Array:
    return _vectorised(key, model, tile[0])
