"""What a pricing method is given, and what it returns."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.integrand import Integrand

DEFAULT_TOL = 1e-10
FLOAT32_TOL = 1e-5
# For implied vols the series is this much tighter than `tol`, and a price this much looser,
# but relative to itself. Prices under about 1e-6 of the forward then go to the contour.
_WING_FACTOR = 1e3
# Second derivatives magnify an error, so their series is this much tighter.
_GREEKS_FACTOR = 1e2


class Estimate(NamedTuple):
    """Out-of-the-money values on a unit forward: puts below it, calls at and above it.

    `columns` holds the value and its derivatives along its first axis. They and the errors are
    divided by exp(`log_scale`), so that the far wings do not underflow.
    """

    columns: Array
    log_scale: Array
    range_error: Array
    series_error: Array
    terms: Array
    converged: Array

    @property
    def value(self) -> Array:
        return self.columns[0] * jnp.exp(self.log_scale)


class Accuracy(NamedTuple):
    absolute: float  # In the payoff's unit.
    relative: float | None  # To the out-of-the-money value, if that is wanted too.
    budget: float  # A series' share for each of its two tails and for the terms left out.

    def allowed(self, unit: Array, value: Array) -> Array:
        if self.relative is None:
            return self.absolute * unit
        return jnp.minimum(self.absolute * unit, self.relative * jnp.abs(value))


class Method:
    """Base class of the pricing methods, which are hashable values and static under `jit`."""

    #: False for the textbook formulas, which have no tolerance to miss and are never clipped.
    adaptive: ClassVar[bool] = True

    @property
    def requested_tol(self) -> float:
        return getattr(self, "tol", DEFAULT_TOL)

    @property
    def working_tol(self) -> float:
        """The tolerance that the present precision is held to."""
        return max(self.requested_tol, FLOAT32_TOL) if single_precision() else self.requested_tol

    def accuracy(self, integrand: Integrand) -> Accuracy:
        tol, request = self.working_tol, integrand.request
        margin = max(_WING_FACTOR * request.wings, _GREEKS_FACTOR * (len(request.levels) > 1), 1)
        relative = min(tol * _WING_FACTOR, 3e-3) if request.wings else None
        return Accuracy(tol, relative, max(tol / margin, epsilon()) / 4)

    def estimate(self, integrand: Integrand, maturity: Array, z: Array) -> Estimate:
        """Value a row of log-strikes `z` for each maturity. Where `z` is NaN the value is 0."""
        raise NotImplementedError


def single_precision() -> bool:
    return jnp.result_type(float).itemsize == 4


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def checked_tol(tol: float) -> float:
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, got {tol}")
    return float(tol)
