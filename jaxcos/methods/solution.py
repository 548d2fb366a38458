"""The one result that every solver gives."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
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

    @classmethod
    def of(
        cls,
        value: FloatArray,
        range_error: FloatArray,
        series_error: FloatArray,
        terms: IntArray,
        allowed: FloatArray,
    ) -> Self:
        """The solution with these values. The other arguments broadcast against them."""
        xp = namespace(value, range_error, series_error, terms, allowed)
        zero = xp.zeros_like(value)
        range_error, series_error = (
            (zero + error).astype(zero.dtype) for error in (range_error, series_error)
        )
        converged = range_error + series_error <= allowed
        terms = (zero + terms).astype("int32")
        return cls(value[None], zero, range_error, series_error, terms, converged)

    @classmethod
    def zeros_like(cls, options: Array, columns: int) -> Self:
        """A solution of zeros, in the shape and type of `options`."""
        zero = jnp.zeros_like(options)
        values = jnp.zeros_like(options, shape=(columns, *options.shape))
        return cls(values, zero, zero, zero, zero.astype("int32"), zero.astype(bool))

    @property
    def value(self) -> FloatArray:
        return self.unscaled().columns[0]

    def unscaled(self) -> Self:
        """The same solution with a `log_scale` of 0."""
        xp = namespace(self.log_scale)
        if xp is np and not self.log_scale.any():  # Only the contour integral scales its results.
            return self
        scale = xp.exp(self.log_scale)
        return self._replace(
            columns=scale[None] * self.columns,
            log_scale=xp.zeros_like(scale),
            range_error=scale * self.range_error,
            series_error=scale * self.series_error,
        )

    def with_derivatives(self, found: "Solution") -> Self:
        """These values, followed by the other columns of `found`, whose errors count too."""
        return self._replace(
            columns=namespace(*found).concatenate([self.columns, found.columns[1:]]),
            series_error=self.series_error + found.series_error,
            converged=self.converged & found.converged,
        )

    def improves_on(self, other: "Solution") -> BoolArray:
        """Where this solution should replace `other`, which missed its tolerance."""
        return self.converged | (self._total_error() <= other._total_error())

    def _total_error(self) -> FloatArray:
        """The sum of the two errors, or infinity where the value or that sum is missing."""
        xp, unscaled = namespace(*self), self.unscaled()
        error = unscaled.range_error + unscaled.series_error
        return xp.where(xp.isfinite(self.columns[0]) & ~xp.isnan(error), error, xp.inf)

    def packed(self) -> FloatArray:
        """All fields along the first axis of one array, which is copied in one operation."""
        xp = namespace(*self)
        return xp.concatenate([self.columns, xp.array(self[1:], self.columns.dtype)])

    @classmethod
    def unpacked(cls, table: FloatArray) -> Self:
        """The inverse of `packed`. In NumPy, the fields of floats are views of `table`."""
        columns = len(table) - FIELDS_AFTER_COLUMNS
        log_scale, range_error, series_error, terms, converged = (
            table[i] for i in range(columns, len(table))
        )
        terms = terms.astype("int32")
        return cls(table[:columns], log_scale, range_error, series_error, terms, converged > 0)


FIELDS_AFTER_COLUMNS = len(Solution._fields) - 1
#: The index of `converged` along the first axis of a packed solution.
CONVERGED = -1
