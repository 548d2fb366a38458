"""Interpolation by the polynomial through the few nodes that are nearest to a point."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import take
from jaxcos.numerics.types import IntArray


class Interpolation(NamedTuple):
    """For each point, some nodes along a last axis, and Lagrange's weights for them."""

    indices: Array
    weights: Array
    cell: Array  #: The index of the nearest node below the point, if that has another above it.

    @classmethod
    def at(cls, points: Array, nodes: Array, count: int, first: IntArray, last: IntArray) -> Self:
        """Through `count` of the increasing `nodes`, whose indices run from `first` to `last`."""
        points = points[..., None]
        cell = jnp.clip((nodes <= points).sum(axis=-1, dtype="int32") - 1, first, last - 1)
        start = jnp.clip(cell + 1 - count // 2, first, last + 1 - count)
        index = start[..., None] + np.arange(count, dtype="int32")
        near, is_own = take(nodes, index), np.eye(count, dtype=bool)
        gaps = jnp.where(is_own, 1, near[..., None] - near[..., None, :])
        factors = jnp.where(is_own, 1, (points - near)[..., None, :] / gaps)
        # The derivative of `prod` would be many more operations to compile.
        weights = factors[..., 0]
        for i in range(1, count):
            weights = weights * factors[..., i]
        return cls(index, weights, cell)

    def __call__(self, values: Array) -> Array:
        """Return the interpolant of `values`, whose last axis runs over the nodes."""
        return (values[..., self.indices] * self.weights).sum(axis=-1)

    def of_rows(self, values: Array) -> Array:
        """The same for a vector of points, and a matrix whose first axis runs over the nodes."""
        return (take(values, self.indices) * self.weights[..., None]).sum(axis=-2)
