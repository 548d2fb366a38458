"""The nodes in the asset's price, and the derivatives on them.

Nodes are evenly spaced in a coordinate ξ, which is built in two stages:

    y = L asinh((x − centre)/L)    draws in the far tails, where the value is nearly linear in S.
    ξ = Σ w asinh((y − p)/a)       stretches a width a around each point p, such as a barrier.

Differences are taken in S and not in x, so that they are exact for a forward, however wide a cell.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.finite_differences.resolutions import ASSET_CELLS
from jaxcos.methods.paths.task import BarrierLevels
from jaxcos.numerics.arrays import stop_gradient
from jaxcos.numerics.lagrange import Interpolation
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# The steps of bisection that find each node's x from its ξ. They need not reach rounding error,
# since the difference weights are computed from the nodes as they are found.
_BISECTIONS = 40
# The polynomial that gives the value at a spot passes through this many nodes. Its gamma is then of
# the fourth order, as are two extrapolated levels.
_INTERPOLATED_NODES = 6
# This share of a cell keeps a rounding error from changing a whole number of cells.
_CELL_TOLERANCE = 1e-3


class Stretching(NamedTuple):
    """The map from x to ξ. The last three fields have an entry for each point."""

    centre: Array
    scale: Array  #: L.
    points: Array  #: In x.
    widths: Array
    weights: Array

    def __call__(self, x: Array) -> Array:
        return self._of_y(self._y(x), self._y(self.points))

    def inverse(self, xi: Array, ends: Array) -> Array:
        """Return the x of each ξ, between the two `ends`."""
        points, (low, high) = self._y(self.points), self._y(ends)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            y, step = bracket
            return jnp.where(self._of_y(y + step, points) < xi, y + step, y), step / 2

        y, _ = lax.fori_loop(0, _BISECTIONS, halve, (low + jnp.zeros_like(xi), (high - low) / 2))
        # `jnp.sinh` compiles to several kernels, for an accuracy near 0 that is not needed here.
        return self.centre + self.scale * (jnp.exp(y / self.scale) - jnp.exp(-y / self.scale)) / 2

    def _y(self, x: Array) -> Array:
        return self.scale * _asinh((x - self.centre) / self.scale)

    def _of_y(self, y: Array, points: Array) -> Array:
        return (self.weights * _asinh((y[..., None] - points) / self.widths)).sum(axis=-1)


class AssetGrid(NamedTuple):
    """What all levels share. A pair is for the lower and the upper side."""

    stretching: Stretching
    ends: Array  #: Of the range of x.
    barriers: Array  #: Their x, which means nothing on a side that has none.
    has_barrier: Array
    #: The ends in cells of the coarsest grid, counted from its first edge.
    ends_in_cells: Array
    first_edge: Array  #: In ξ.
    cell_width: Array

    @classmethod
    def of(cls, stretching: Stretching, ends: Array, barriers: Array, has_barrier: Array) -> Self:
        """The grid that has each barrier on the edge of a cell, or else the strike.

        They then lie alike among the nodes of all levels, which extrapolation needs.
        """
        strike = jnp.clip(0, *ends)
        only_anchor = jnp.where(has_barrier[1], barriers[1], strike)
        first_anchor = jnp.where(has_barrier[0], barriers[0], only_anchor)
        low, high, anchor, upper = stretching(jnp.stack([*ends, first_anchor, barriers[1]]))
        # One cell is spare, so that the range stays covered wherever the anchor shifts the edges.
        width = (high - low) / (ASSET_CELLS - 1)
        corridor_cells = jnp.maximum(jnp.floor((upper - anchor) / width + _CELL_TOLERANCE), 1)
        width = jnp.where(has_barrier.all(), (upper - anchor) / corridor_cells, width)
        first_edge = anchor - width * jnp.ceil((anchor - low) / width - _CELL_TOLERANCE)
        ends_in_cells = (jnp.stack([low, high]) - first_edge) / width
        return cls(stretching, ends, barriers, has_barrier, ends_in_cells, first_edge, width)


class Stencil(NamedTuple):
    """A linear map on three neighbouring nodes, by their differences, which round off less."""

    backward: FloatArray  #: The weight of u[i] − u[i − 1].
    forward: FloatArray  #: The weight of u[i + 1] − u[i].
    own: FloatArray = 0.0  #: The weight of u[i].

    def __call__(self, u: Array) -> Array:
        zero = np.zeros((), u.dtype)
        previous = lax.pad(u, zero, [(1, -1, 0), (0, 0, 0)])
        following = lax.pad(u, zero, [(-1, 1, 0), (0, 0, 0)])
        return self.backward * (u - previous) + self.forward * (following - u) + self.own * u


class AssetNodes(NamedTuple):
    """One level's nodes. Arrays of floats are columns, which broadcast against u.

    The nodes beyond an end of the range are copies of that end.
    """

    spot: Array  #: S.
    is_inner: BoolArray
    squared_cell: Array  #: The product of the distances to the two neighbours, over S².
    slope: Stencil  #: S u_S, which is 0 at the ends.
    curvature: Stencil  #: S² u_SS, likewise.
    #: S times the change in u_S at a node, if u is linear between nodes and constant beyond them.
    kink: Stencil
    is_absorbing: Array  #: Whether the node is on a barrier that is watched at all times.
    is_far_above: Array  #: Whether it is at the upper end, and that is no barrier.
    first: Array  #: The index of the lower end.
    last: Array

    @classmethod
    def of(
        cls,
        grid: AssetGrid,
        levels: BarrierLevels | None,
        ends_at_barriers: bool,
        refinement: IntArray,
        size: int,
    ) -> Self:
        """The nodes are on the edges of cells if the range ends at barriers, else midway."""
        index = np.arange(ASSET_CELLS * size, dtype="int32")
        offset = 0.0 if ends_at_barriers else 0.5
        # A node within a quarter of a cell of an end is moved onto it, so that no cell is tiny.
        low, high = grid.ends_in_cells * refinement - offset
        first = jnp.maximum(jnp.floor(low + 0.25), 0).astype("int32")
        last = jnp.minimum(jnp.ceil(high - 0.25), ASSET_CELLS * refinement - 1).astype("int32")
        is_below, is_above = index <= first, index >= last
        xi = grid.first_edge + grid.cell_width * (index + offset) / refinement
        x = grid.stretching.inverse(xi, grid.ends)
        x = jnp.where(is_below, grid.ends[0], jnp.where(is_above, grid.ends[1], x))
        if levels is not None:
            x = _following_barriers(x, grid, levels)

        is_below, is_above = is_below[:, None], is_above[:, None]
        is_inner = ~(is_below | is_above)
        absorbs_below, absorbs_above = grid.has_barrier & ends_at_barriers
        is_far_above = is_above & ~absorbs_above
        spot = jnp.exp(x)[:, None]
        gaps = jnp.diff(spot, axis=0)
        # The distances to the two neighbours, as fractions of S.
        down, up = (jnp.pad(gaps, [ends, (0, 0)]) / spot for ends in ((1, 0), (0, 1)))
        per_down, per_up = _inverse_or_zero(down), _inverse_or_zero(up)
        per_span = is_inner * _inverse_or_zero(down + up)
        return cls(
            spot=spot,
            is_inner=is_inner,
            squared_cell=down * up,
            slope=Stencil(up * per_down * per_span, down * per_up * per_span),
            curvature=Stencil(-2 * per_down * per_span, 2 * per_up * per_span),
            kink=Stencil(-per_down * ~is_far_above, per_up),
            is_absorbing=(is_below & absorbs_below) | (is_above & absorbs_above),
            is_far_above=is_far_above,
            first=first,
            last=last,
        )

    def risky_share(self, escrow: FloatArray | None) -> FloatArray:
        """The risky part of S, as a share of it. No path reaches a node under the escrow."""
        return 1.0 if escrow is None else jnp.maximum(1 - escrow / self.spot, 0)

    def interpolation(self, spot: Array, count: int = _INTERPOLATED_NODES) -> Interpolation:
        """At each spot, or at the barrier for a spot that is beyond an absorbing one."""
        nodes = self.spot[:, 0]
        spot = jnp.where(spot < nodes[0], nodes[0], jnp.where(spot > nodes[-1], nodes[-1], spot))
        return Interpolation.at(spot, nodes, count, self.first, self.last)


def _following_barriers(x: Array, grid: AssetGrid, levels: BarrierLevels) -> Array:
    """Return the nodes x unchanged, but with derivatives by which they move with the barriers."""
    log_levels = jnp.log(jnp.where(grid.has_barrier, jnp.concatenate(levels), 1))
    lower_move, upper_move = log_levels - stop_gradient(log_levels)
    (lower, upper), has_both = grid.barriers, grid.has_barrier.all()
    share_of_upper = jnp.where(
        has_both, (x - lower) / jnp.where(has_both, upper - lower, 1), grid.has_barrier[1]
    )
    return x + (1 - share_of_upper) * lower_move + share_of_upper * upper_move


def _inverse_or_zero(distance: Array) -> Array:
    is_positive: BoolArray = distance > 0
    return jnp.where(is_positive, 1 / jnp.where(is_positive, distance, 1), 0)


def _asinh(x: Array) -> Array:
    """`jnp.arcsinh` without its care for tiny and huge x, which is slow to compile and to run."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x))
