"""Feller's condition 2κθ ≥ σ², turned into an ordinary bound.

In each variance factor one free parameter is made dependent on the other two: σ if it is free,
or else θ, or else κ. The condition and its own bounds leave it a feasible interval, and the
optimiser fits its share of that interval, from 0 to 1. The condition limits κ and θ from below,
and they may have no upper bound, so for them the interval is that of the reciprocal.

`bounds` holds the free parameters only.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcos.numerics.arrays import epsilon, is_traced, namespace
from jaxcos.numerics.types import FloatArray, Namespace

Values: TypeAlias = Mapping[str, FloatArray]
Ranges: TypeAlias = Mapping[str, tuple[FloatArray, FloatArray]]

# A floor on divisors, which keeps the interval finite where σ or a lower bound is 0.
_TINY = 1e-12
# The interval ends this many rounding errors early, so that rounding cannot break the condition.
_ROUNDING_ERRORS = 8


class Factor(NamedTuple):
    """The names of a variance factor's parameters. The first that is free is the dependent one."""

    sigma: str
    theta: str
    kappa: str


def check_feasible(factors: Sequence[Factor], fixed: Values, bounds: Ranges) -> None:
    """Raise ValueError if the fixed values and bounds rule the condition out."""
    ranges = {name: (value, value) for name, value in fixed.items()} | dict(bounds)
    for factor in factors:
        (least_sigma, _), (_, most_theta), (_, most_kappa) = (ranges[name] for name in factor)
        if not any(map(is_traced, (least_sigma, most_theta, most_kappa))):
            with np.errstate(invalid="ignore"):  # The product may be 0 × ∞.
                if np.any(2 * most_kappa * most_theta < np.maximum(least_sigma, 0) ** 2):
                    raise ValueError("the fixed values and bounds rule out Feller's condition")


def dependent_parameter(factor: Factor, bounds: Ranges) -> str | None:
    """The name of the parameter that is fitted as a share, or None if all three are fixed."""
    return next((name for name in factor if name in bounds), None)


def from_share(factor: Factor, values: Values, bounds: Ranges) -> dict[str, FloatArray]:
    """The dependent parameter by name, from its share in `values`. NaN if none is feasible."""
    name = dependent_parameter(factor, bounds)
    if name is None:
        return {}
    xp = _namespace(values, bounds)
    low, high = _feasible_interval(name, factor, values, bounds)
    value = xp.where(low <= high, low + values[name] * (high - low), xp.nan)
    return {name: value if name == factor.sigma else 1 / value}


def to_share(factor: Factor, values: Values, bounds: Ranges) -> dict[str, FloatArray]:
    """`values` with the dependent parameter as a share. κ and θ rise if its interval is empty."""
    name = dependent_parameter(factor, bounds)
    if name is None:
        return {}
    xp, changed = _namespace(values, bounds), dict(values)
    for other in (factor.kappa, factor.theta):
        if other in bounds and other != name:
            low, high = _feasible_interval(name, factor, changed, bounds)
            # `high` grows at least as the square root of κ and of θ, so this multiple takes it to
            # √2·low or more.
            multiple = xp.where(xp.all(low < high), 1, 2 * xp.max(low / high) ** 2)
            _, upper_bound = bounds[other]
            changed[other] = xp.minimum(changed[other] * multiple, upper_bound)
    low, high = _feasible_interval(name, factor, changed, bounds)
    value = values[name] if name == factor.sigma else 1 / values[name]
    return changed | {name: xp.clip((value - low) / (high - low), 0, 1)}


def _feasible_interval(
    name: str, factor: Factor, values: Values, bounds: Ranges
) -> tuple[FloatArray, FloatArray]:
    """The least and greatest σ, 1/θ or 1/κ, as `name` says, given the other two parameters."""
    xp = _namespace(values, bounds)
    sigma, theta, kappa = (values[each] for each in factor)
    low, high = bounds[name]
    low = xp.maximum(low, 0)
    if name == factor.sigma:
        limit = xp.sqrt(2 * kappa * theta)
    else:
        other = kappa if name == factor.theta else theta
        limit = 2 * other / xp.maximum(sigma**2, _TINY)
        low, high = 1 / high, 1 / xp.maximum(low, _TINY)
    if not xp.ndim(low):
        # In a piecewise model, a parameter that all pieces share must suit each of them.
        limit = xp.min(limit)
    return low, xp.minimum(high, (1 - _ROUNDING_ERRORS * epsilon()) * limit)


def _namespace(values: Values, bounds: Ranges) -> Namespace:
    """`jax.numpy` if any of the numbers is JAX's, and `numpy` if not."""
    return namespace(*jax.tree.leaves((values, bounds)))
