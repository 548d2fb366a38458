"""What a pricing method is given, and what it returns."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.integrand import Integrand

DEFAULT_TOL = 1e-10
FLOAT32_TOL = 1e-5


class Estimate(NamedTuple):
    """Out-of-the-money values on a unit forward: puts below it, calls at and above it.

    `columns` holds the value and its derivatives along its first axis, all divided by
    exp(`log_scale`) so that the far wings do not underflow.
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
