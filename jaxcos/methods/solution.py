"""The one result that every solver gives."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray


class Solution(NamedTuple):
    """Values and their errors, with an entry for each option, in the solver's own unit."""

    #: The values, and after them any derivatives that were asked for, along a new first axis.
    columns: FloatArray
    #: The columns and errors are divided by exp of this, so that tiny prices do not underflow.
    log_scale: FloatArray
    range_error: FloatArray  #: From cutting off the range of the underlying, or a contour.
    series_error: FloatArray  #: From the resolution inside that range, and from rounding.
    terms: IntArray  #: The length of the series, or 0 where none was used.
    converged: BoolArray  #: Whether the errors are within what the task allows.

    @property
    def value(self) -> FloatArray:
        return self.columns[0] * namespace(self.log_scale).exp(self.log_scale)

    def packed(self) -> Array:
        """All fields along the first axis of one array, which one kernel can copy."""
        return jnp.concatenate([self.columns, jnp.array(self[1:], self.columns.dtype)])

    @classmethod
    def unpacked(cls, table: FloatArray) -> Self:
        log_scale, range_error, series_error, terms, converged = (table[i] for i in range(-5, 0))
        whole = terms.astype("int32")
        return cls(table[:-5], log_scale, range_error, series_error, whole, converged > 0)
