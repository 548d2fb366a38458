"""One text for concrete and traced values: NumPy runs the first, and compiles nothing."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Function = TypeVar("Function", bound=Callable[..., Any])
# Looking these up is several times as fast as asking whether a value is JAX's.
_PLAIN = frozenset([np.ndarray, float, bool, np.float64, np.float32, np.bool_, np.int32])


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of `values` is JAX's, and NumPy if not."""
    for value in values:
        if type(value) not in _PLAIN and isinstance(value, Array):
            return jnp
    return np


def on_host(tree: Any) -> bool:
    return namespace(*jax.tree.leaves(tree)) is np


def single_precision() -> bool:
    return not jax.config.jax_enable_x64  # type: ignore[attr-defined]


def float_type() -> Any:
    return np.float32 if single_precision() else np.float64


def epsilon() -> float:
    return 2.0**-23 if single_precision() else 2.0**-52


def as_float(value: Any) -> Any:
    """An array of JAX's default float type, in the library that `value` is in."""
    return namespace(value).asarray(value, float_type())


def standard_promotion(function: Function) -> Function:
    """Run under NumPy's rules for types and ranks, however strict the user's own code is."""

    @functools.wraps(function)
    def lenient(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return cast(Function, lenient)


def numpy_or_jit(function: Function, static: tuple[int, ...] = ()) -> Function:
    """Call `function` as it is on NumPy values, and as one program on JAX's."""
    compiled = jax.jit(standard_promotion(function), static_argnums=static)

    @functools.wraps(function)
    def either(*arguments: Any) -> Any:
        if not on_host(arguments):
            return compiled(*arguments)
        with np.errstate(all="ignore"):
            return function(*arguments)

    return cast(Function, either)


def constant(value: Any) -> Any:
    """`value` with no derivative."""
    return value if on_host(value) else lax.stop_gradient(value)


def clip_value(value: Any, low: Any, high: Any) -> Any:
    """Clip away error of the size of a tolerance, and keep the derivatives, which are right."""
    if namespace(value, low, high) is np:
        return np.minimum(np.maximum(value, low), high)
    return lax.stop_gradient(jnp.clip(value, low, high)) + (value - lax.stop_gradient(value))


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """One of two pytrees, by a scalar condition."""
    if namespace(condition) is np:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
