"""Tools for writing a formula once, so that it runs on NumPy's arrays and on JAX's.

A formula asks for `xp = namespace(its arguments)`, which is `numpy` or `jax.numpy`, and calls
`xp.exp`, `xp.where` and so on. On Python and NumPy values it then runs at once and compiles
nothing. On JAX's arrays, which include the tracers of `jit`, `vmap` and `grad`, it becomes part of
the traced program.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.types import BoolArray, FloatArray, Namespace, PyTree, Shape

Function = TypeVar("Function", bound=Callable[..., Any])
# The commonest types that are not JAX's. Looking a type up here is several times as fast as
# `isinstance(value, jax.Array)`.
_HOST_TYPES = frozenset([np.ndarray, float, int, bool, np.float64, np.float32, np.bool_, np.int32])


def is_traced(value: object) -> bool:
    """Whether `value` is a tracer, the stand-in for an array under a JAX transformation."""
    return isinstance(value, jax.core.Tracer)


def namespace(*values: object) -> Namespace:
    """Return `jax.numpy` if any of `values` is a JAX array or tracer, and `numpy` if none is."""
    for value in values:
        if type(value) not in _HOST_TYPES and isinstance(value, Array):
            return jnp
    return np


def on_host(tree: PyTree) -> bool:
    """Whether every leaf of `tree` is a Python or NumPy value."""
    if type(tree) in _HOST_TYPES:
        return True
    leaves = jax.tree_util.tree_leaves(tree)
    return _HOST_TYPES.issuperset(map(type, leaves)) or namespace(*leaves) is np


def single_precision() -> bool:
    """Whether JAX computes in float32, as it does unless `jax_enable_x64` is set."""
    return not jax.config.jax_enable_x64  # type: ignore[attr-defined]


def float_type() -> type[np.floating]:
    """Return JAX's default floating type."""
    return np.float32 if single_precision() else np.float64


def epsilon() -> float:
    """Return the machine epsilon of JAX's default floating type."""
    return 2.0**-23 if single_precision() else 2.0**-52


def as_float(value: FloatArray) -> FloatArray:
    """Return `value` as an array of JAX's default floating type, in the library that it is in."""
    return namespace(value).asarray(value, float_type())


@functools.lru_cache(maxsize=256)
def broadcast_shapes(*shapes: Shape) -> Shape:
    """`numpy.broadcast_shapes`, with its results kept, since every call of a pricer needs it."""
    return np.broadcast_shapes(*shapes)


def standard_promotion(function: Function) -> Function:
    """Make `function` run under the default rules for promoting types and ranks.

    Users may set JAX to raise an error at each implicit promotion, on which our formulas rely.
    """

    @functools.wraps(function)
    def with_standard_promotion(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return cast(Function, with_standard_promotion)


def numpy_or_jit(function: Function, static: tuple[int, ...] = ()) -> Function:
    """Make `function` run directly on NumPy values, and as one compiled program on JAX's.

    `static` holds the positions of the arguments that `jax.jit` is to treat as static. NumPy's
    floating-point warnings are turned off, so that both libraries give NaN and inf in silence.
    """
    compiled = jax.jit(standard_promotion(function), static_argnums=static)
    in_numpy = np.errstate(all="ignore")(function)

    @functools.wraps(function)
    def dispatch(*arguments: Any) -> Any:
        return in_numpy(*arguments) if on_host(arguments) else compiled(*arguments)

    return cast(Function, dispatch)


def stop_gradient(tree: PyTree) -> PyTree:
    """Return `tree` with derivatives of zero.

    Unlike `lax.stop_gradient`, this leaves Python and NumPy leaves as they are, so that formulas on
    those leaves still run in NumPy.
    """
    if on_host(tree):
        return tree
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def clip_value(value: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return `value` clipped to [low, high], with the derivatives of the unclipped value.

    A result can cross a bound, such as 0 for a price, by its numerical error. Its derivatives are
    still accurate there, and a plain clip would replace them with those of the bound.
    """
    if namespace(value, low, high) is np:
        return np.minimum(np.maximum(value, low), high)
    return lax.stop_gradient(jnp.clip(value, low, high)) + (value - lax.stop_gradient(value))


def safe_sqrt(square: FloatArray) -> FloatArray:
    """Return the square root, with a derivative of 0 and not infinity at 0."""
    xp, is_zero = namespace(square), square == 0
    return xp.where(is_zero, 0, xp.sqrt(xp.where(is_zero, 1, square)))


def take(values: Array, index: Array) -> Array:
    """Return entries along the first axis. Indices must not be negative; large ones are clipped."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def tree_where(condition: BoolArray, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Return one of two pytrees of the same structure, chosen by a scalar `condition`."""
    if namespace(condition) is np:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
