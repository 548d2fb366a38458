"""Which inputs are valid: an error for concrete values, a mask for traced ones."""

import math
import numbers
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.models.base import NON_NEGATIVE, POSITIVE, Interval, Model, field_names, interval

_ARGUMENTS = {
    "strike": POSITIVE,
    "maturity": NON_NEGATIVE,
    "spot": POSITIVE,
    "forward": POSITIVE,
    "discount": POSITIVE,
    "rate": Interval(),
    "dividend": Interval(),
    "x": Interval(),
}


class AccuracyWarning(UserWarning):
    """A result misses its tolerance, or does not exist."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_real(name: str, value: Any) -> Any:
    """`value` as a float or an array, without moving it to a device."""
    if value is None or type(value) is float or isinstance(value, Array):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if array.dtype.kind in "fiuO":
        try:
            return array.astype(float, copy=False)
        except (TypeError, ValueError):
            pass
    raise ValueError(f"{name} must be a real number or an array of them, got {value!r}")


def check_argument(name: str, value: Any) -> None:
    """Raise ValueError if a concrete `value` is not valid for the argument `name`."""
    _check(name, value, _ARGUMENTS[name])


def check_positive(name: str, value: Any) -> None:
    _check(name, value, POSITIVE)


def argument_is_valid(name: str, value: Any) -> Array:
    return _inside(jnp.asarray(value), _ARGUMENTS[name])


def check_model(model: Model) -> None:
    """Raise ValueError if concrete parameters of `model` lie outside its domain."""
    require_model(model)
    for name, value, allowed in _parameters(model):
        _check(f"{type(model).__name__} parameter {name}", value, allowed)
    for condition, holds in model.conditions().items():
        if not is_traced(holds) and not np.all(holds):
            raise ValueError(f"{model!r} needs {condition}")


def model_is_valid(model: Model) -> Array:
    tests = [_inside(value, allowed) for _, value, allowed in _parameters(model)]
    valid = jnp.asarray(True)
    for test in (*tests, *model.conditions().values()):
        valid &= jnp.all(test)
    return valid


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model instance such as Black(0.2), got {model!r}")


def require_single_model(model: Model) -> None:
    """Reject a batch of parameter sets, which would broadcast against the frequencies."""
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(model)):
        u, maturity = jnp.zeros((), complex), jnp.ones(())
        blank = jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), model)
        if jax.eval_shape(type(model).log_cf, blank, u, maturity).shape:
            shapes = jax.tree.map(jnp.shape, model)
            raise ValueError(f"a batch of models goes through jax.vmap; got the shapes {shapes}")


def _parameters(model: Model) -> Iterator[tuple[str, Any, Interval]]:
    """Every numeric field, with those of models nested in this one."""
    for name in field_names(model):
        value = getattr(model, name)
        if isinstance(value, Model):
            yield from _parameters(value)
        else:
            for leaf in jax.tree.leaves(value):
                yield name, leaf, interval(model, name)


def _inside(value: Any, allowed: Interval) -> Any:
    low, high, is_open = allowed
    above = value > low if is_open or low == -math.inf else value >= low
    below = value < high if is_open or high == math.inf else value <= high
    return above & below


def _check(name: str, value: Any, allowed: Interval) -> None:
    if value is None or is_traced(value):
        return
    array = np.asarray(value)
    bad = ~_inside(array, allowed)
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(f"{name} must be {_describe(allowed)}, got {array[index]}{place}")


def _describe(allowed: Interval) -> str:
    low, high, is_open = allowed
    equal = "" if is_open else "="
    limits = [f">{equal} {low:g}"] * (low > -math.inf) + [f"<{equal} {high:g}"] * (high < math.inf)
    return " and ".join(limits if len(limits) == 2 else ["finite", *limits])
