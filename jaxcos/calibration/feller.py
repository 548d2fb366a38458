"""Feller's condition 2κθ ≥ σ², as an ordinary bound.

One free parameter of each factor yields to the others. It is fitted as a share, from 0 to 1, of
the room that they and its own bounds leave it. For κ and θ that is a share of the reciprocal.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import epsilon, is_traced, namespace

_NAMES = ("sigma", "theta", "kappa")


def factors(model: str, held: Mapping[str, Any], bounds: Mapping[str, Any]) -> tuple[str, ...]:
    """The suffixes with which a model has all of `kappa`, `theta` and `sigma`."""
    ranges = {name: (value, value) for name, value in held.items()} | dict(bounds)
    suffixes = [name.removeprefix("kappa") for name in ranges if name.startswith("kappa")]
    suffixes = [end for end in suffixes if all(name + end in ranges for name in _NAMES)]
    if not suffixes:
        raise ValueError(f"Feller's condition is about kappa, theta and sigma, which {model} lacks")
    for end in suffixes:
        sigma, theta, kappa = (ranges[name + end] for name in _NAMES)
        if not any(map(is_traced, (sigma[0], theta[1], kappa[1]))):
            with np.errstate(invalid="ignore"):
                if np.any(2 * kappa[1] * theta[1] < np.maximum(sigma[0], 0) ** 2):
                    raise ValueError("the fixed values and bounds rule out Feller's condition")
    return tuple(suffixes)


def yielding(suffix: str, bounds: Mapping[str, Any]) -> str | None:
    return next((name + suffix for name in _NAMES if name + suffix in bounds), None)


def from_share(suffix: str, values: Mapping[str, Any], bounds: Mapping[str, Any]) -> dict[str, Any]:
    """The yielding parameter itself, or NaN where the others leave it no room."""
    if (name := yielding(suffix, bounds)) is None:
        return {}
    xp, (low, high) = _library(values, bounds), _room(name, suffix, values, bounds)
    value = xp.where(low <= high, low + values[name] * (high - low), xp.nan)
    return {name: value if name.startswith("sigma") else 1 / value}


def to_share(suffix: str, values: Mapping[str, Any], bounds: Mapping[str, Any]) -> dict[str, Any]:
    """The yielding parameter as a share. If it has no room, κ and θ first rise to make some."""
    if (name := yielding(suffix, bounds)) is None:
        return {}
    xp, changed = _library(values, bounds), dict(values)
    for other in ("kappa" + suffix, "theta" + suffix):
        if other in bounds and other != name:
            low, high = _room(name, suffix, changed, bounds)
            rise = xp.where(xp.all(low < high), 1, 2 * xp.max(low / high) ** 2)
            changed[other] = xp.minimum(changed[other] * rise, bounds[other][1])
    low, high = _room(name, suffix, changed, bounds)
    value = values[name] if name.startswith("sigma") else 1 / values[name]
    return changed | {name: xp.clip((value - low) / (high - low), 0, 1)}


def _room(
    name: str, suffix: str, values: Mapping[str, Any], bounds: Mapping[str, Any]
) -> tuple[Array, Array]:
    xp = _library(values, bounds)
    sigma, theta, kappa = (values[each + suffix] for each in _NAMES)
    low, high = xp.maximum(bounds[name][0], 0), bounds[name][1]
    if name.startswith("sigma"):
        most = xp.sqrt(2 * kappa * theta)
    else:
        most = 2 * (kappa if name.startswith("theta") else theta) / xp.maximum(sigma**2, 1e-12)
        low, high = 1 / high, 1 / xp.maximum(low, 1e-12)
    # A parameter that pieces share must suit them all, and rounding must not break the condition.
    most = (1 - 8 * epsilon()) * (most if xp.ndim(low) else xp.min(most))
    return low, xp.minimum(high, most)


def _library(*trees: Any) -> Any:
    return namespace(*jax.tree.leaves(trees))
