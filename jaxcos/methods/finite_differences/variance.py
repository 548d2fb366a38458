"""The nodes in Heston's variance, and the derivatives on them.

The nodes are v = scale × sinh² η, at η = ½, 1½, 2½ … spacings. A smooth function of v is even in η,
so the differences near v = 0 are centred like all others, and read their mirror image. No boundary
condition is needed there, whether or not Feller's condition holds.

Differences of the eighth order make few nodes enough. They are held as dense matrices, whose
products run faster than banded ones at these sizes.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.finite_differences.resolutions import VARIANCE_CELLS
from jaxcos.models.dynamics import SquareRootVariance
from jaxcos.numerics.arrays import take
from jaxcos.numerics.lagrange import Interpolation
from jaxcos.numerics.types import FloatArray, IntArray

# The weights of the differences at the offsets −5 … 5, for a node with 0, 1 … 4 or more nodes above
# it. The two highest lean downwards, where the variance drifts. The outer zeros serve all further
# offsets.
_FIRST_DERIVATIVE = (
    (0, 0, -1 / 3, 3 / 2, -3, 11 / 6, 0, 0, 0, 0, 0),
    (0, 0, 0, 1 / 6, -1, 1 / 2, 1 / 3, 0, 0, 0, 0),
    (0, 0, 0, 1 / 12, -2 / 3, 0, 2 / 3, -1 / 12, 0, 0, 0),
    (0, 0, -1 / 60, 3 / 20, -3 / 4, 0, 3 / 4, -3 / 20, 1 / 60, 0, 0),
    (0, 1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280, 0),
)
_SECOND_DERIVATIVE = (
    (0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
    (0, 0, 0, 0, 1, -2, 1, 0, 0, 0, 0),
    (0, 0, 0, -1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12, 0, 0, 0),
    (0, 0, 1 / 90, -3 / 20, 3 / 2, -49 / 18, 3 / 2, -3 / 20, 1 / 90, 0, 0),
    (0, -1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560, 0),
)
_FURTHEST_OFFSET = 5
# The polynomial that gives the value at today's variance has the order of the differences.
_INTERPOLATED_NODES = 8


class VarianceGrid(NamedTuple):
    """What all levels share."""

    scale: Array  #: Nodes are evenly spaced in √v below this variance, and in ln v above it.
    extent: Array  #: The η of the highest node.

    @classmethod
    def of(cls, scale: Array, highest: Array) -> Self:
        return cls(scale, jnp.arcsinh(jnp.sqrt(highest / scale)))


class VarianceTerms(NamedTuple):
    """The terms of A with a derivative by v, as matrices that multiply from the right."""

    along: Array  #: ½ σ²v ∂²/∂v² + κ(θ − v) ∂/∂v.
    mixed: Array  #: ρσv ∂/∂v, which is applied to S u_S.


class VarianceNodes(NamedTuple):
    """One level's nodes. The unused ones are copies of the highest, and no other reads them."""

    v: Array
    slope: Array  #: ∂/∂v, with a column for each node at which it is taken.
    curvature: Array  #: ∂²/∂v², likewise.
    last: Array  #: The index of the highest node.
    scale: Array

    @classmethod
    def of(cls, grid: VarianceGrid, refinement: IntArray, size: int) -> Self:
        index = np.arange(VARIANCE_CELLS * size, dtype="int32")
        last = VARIANCE_CELLS * refinement - 1
        spacing = grid.extent / (last + 0.5)
        growth = jnp.exp(spacing * (jnp.minimum(index, last) + 0.5))
        sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2

        def differences(weights: tuple[tuple[float, ...], ...]) -> Array:
            table, source = jnp.array(weights, float), index[:, None]
            row = jnp.clip(last - index, 0, len(weights) - 1)
            direct, mirrored = (
                table[row, jnp.clip(offset + _FURTHEST_OFFSET, 0, 2 * _FURTHEST_OFFSET)]
                for offset in (jnp.subtract(source, index), jnp.subtract(-1 - source, index))
            )
            return jnp.where(index <= last, direct + mirrored, 0)

        # The first and second derivatives of v by the index, for the chain rule.
        v_slope = 2 * grid.scale * spacing * sinh * cosh
        v_curvature = 2 * grid.scale * spacing**2 * (sinh**2 + cosh**2)
        slope = differences(_FIRST_DERIVATIVE) / v_slope
        curvature = (differences(_SECOND_DERIVATIVE) - v_curvature * slope) / v_slope**2
        return cls(grid.scale * sinh**2, slope, curvature, last, grid.scale)

    def terms(self, pieces: SquareRootVariance, piece: IntArray) -> VarianceTerms:
        """The terms during one of the pieces of time."""
        kappa, theta, sigma, rho = (take(parameter, piece) for parameter in pieces[1:])
        # At the highest node the variance only drifts down, so that needs no boundary condition.
        diffusing_v = jnp.where(np.arange(len(self.v)) < self.last, self.v, 0)
        drift = kappa * (theta - self.v)
        drift = jnp.where((diffusing_v > 0) | (drift < 0), drift, 0)
        return VarianceTerms(
            along=0.5 * sigma**2 * diffusing_v * self.curvature + drift * self.slope,
            mixed=rho * sigma * diffusing_v * self.slope,
        )

    def interpolation(self, v0: FloatArray) -> Interpolation:
        """At today's variance, in a coordinate that is nearly even and is smooth at v = 0."""
        point, nodes = jnp.log(v0 + self.scale), jnp.log(self.v + self.scale)
        return Interpolation.at(point, nodes, _INTERPOLATED_NODES, 0, self.last)
