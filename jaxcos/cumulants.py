"""Cumulants of ln(F_T/F_0), and the truncation range that they give."""

import numbers
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos import checks
from jaxcos.models.base import Model, Parameter


def cumulants(model: Model, maturity: Parameter, order: int = 4) -> Array:
    """c1 … c_order along the first axis: the derivatives of ln φ(−is) at s = 0, by autodiff.

    >>> from jaxcos.models import Black
    >>> cumulants(Black(0.5), 2.0, order=2).tolist()
    [-0.25, 0.5]
    """
    if not isinstance(order, numbers.Integral) or order < 1:
        raise ValueError(f"order must be a whole number of at least 1, got {order!r}")
    maturity = _checked(model, maturity)
    # Only an outermost `jit` takes compiler options. Inside one, even a sum of constants is traced.
    nested = any(map(checks.is_traced, jax.tree.leaves((model, maturity, jnp.add(0, 0)))))
    return (_cumulants if nested else _unfused_cumulants)(model, maturity, int(order))


def analytic_cumulants(model: Model, maturity: Parameter) -> Array:
    """c1, c2 and c4 in closed form, along the first axis."""
    return _analytic_cumulants(model, _checked(model, maturity))


def truncation_range(
    model: Model, maturity: Parameter, L: Parameter = 12, fourth_cumulant: bool = True
) -> tuple[Array, Array]:
    """(a, b) = c1 ∓ L√(|c2| + √|c4|), or c1 ∓ L√|c2| without the fourth cumulant.

    The cumulants come from the model's closed form if it has one, and from autodiff if not.
    """
    L = checks.as_real("L", L)
    checks.check_positive("L", L)
    return _truncation_range(model, _checked(model, maturity), L, bool(fourth_cumulant))


def _checked(model: Model, maturity: Parameter) -> Parameter:
    checks.check_model(model)
    checks.require_single_model(model)
    maturity = checks.as_real("maturity", maturity)
    checks.check_argument("maturity", maturity)
    return maturity


@partial(jax.jit, static_argnames="order")
def _cumulants(model: Model, maturity: Array, order: int) -> Array:
    return _at_each_maturity(partial(_differentiate, model, order=order), model, maturity)


# Fusing so many scalar operations saves microseconds and can take half a minute.
_unfused_cumulants = jax.jit(
    _cumulants, static_argnames="order", compiler_options={"xla_disable_hlo_passes": "fusion"}
)


@jax.jit
def _analytic_cumulants(model: Model, maturity: Array) -> Array:
    def closed_form(time: Array) -> Sequence[Array]:
        if (values := model.analytic_cumulants(time)) is None:
            raise ValueError(
                f"{type(model).__name__} has no closed-form cumulants: "
                "use cumulants(model, maturity), which differentiates log_cf"
            )
        return values

    return _at_each_maturity(closed_form, model, maturity)


@partial(jax.jit, static_argnames="fourth_cumulant")
def _truncation_range(
    model: Model, maturity: Array, L: Array, fourth_cumulant: bool
) -> tuple[Array, Array]:
    def needed_cumulants(time: Array) -> Sequence[Array]:
        if (values := model.analytic_cumulants(time)) is not None:
            return values
        derivatives = _differentiate(model, time, 4 if fourth_cumulant else 2)
        return derivatives[0], *derivatives[1::2]

    c = _at_each_maturity(needed_cumulants, model, maturity)
    spread = _root(jnp.abs(c[1]) + (_root(jnp.abs(c[2])) if fourth_cumulant else 0))
    half_width = jnp.where(L > 0, L, jnp.nan) * spread
    return c[0] - half_width, c[0] + half_width


def _differentiate(model: Model, maturity: Array, order: int) -> list[Array]:
    """The first `order` derivatives of the cumulant generating function at 0."""

    def derivatives(s: Array, count: int) -> list[Array]:
        if count == 0:
            u = lax.complex(jnp.zeros_like(s), -s)
            return [model.log_cf(u[None], maturity)[0].real]
        # Nested `jax.grad` gives the same numbers, but takes eight times as long to compile.
        values, slopes = jax.jvp(partial(derivatives, count=count - 1), (s,), (jnp.ones_like(s),))
        return [*values, slopes[-1]]

    return derivatives(jnp.zeros(()), order)[1:]


def _at_each_maturity(
    function: Callable[[Array], Sequence[Array]], model: Model, maturity: Array
) -> Array:
    """The values of `function` on a new first axis, with NaN where the inputs are not valid."""

    def evaluate(time: Array) -> Array:
        valid = checks.argument_is_valid("maturity", time)
        values = jnp.array(function(jnp.where(valid, time, 1.0)), float)
        return jnp.where(valid & checks.model_is_valid(model), values, jnp.nan)

    values = jnp.vectorize(evaluate, signature="()->(n)")(jnp.asarray(maturity, float))
    return jnp.moveaxis(values, -1, 0)


def _root(x: Array) -> Array:
    """√x with derivative 0 at 0, where Black's c4 always is."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
