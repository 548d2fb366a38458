"""Sums over rows of unlike lengths, at the cost of their total length.

A loop in which every row takes its next block runs as long as the longest row. Here the blocks of
all rows form one list instead, and each iteration takes a fixed number of them from that list.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.loops import fused_for_loop

# Up to this many rows, comparing a position with every row's end is quicker than a bisection.
_MOST_ROWS_COMPARED = 32


def ragged_sum(
    block: Callable[[Array, Array], Array], counts: Array, blocks_at_once: int, block_length: int
) -> Array:
    """Return, for each row i, the sum of `block(i, j)` over 0 ≤ j < `counts[i]`.

    `block` takes vectors of i and j, of the length `blocks_at_once`. Its result has that length
    along its last axis but one, where the sum has the rows. A row's blocks are added from the last
    to the first, which rounds least where they fall in size. `block_length` is the number of terms
    that a block stands for.
    """
    block = jax.jit(block)  # It is then traced once, for its type and for the loop.
    ends = jnp.cumsum(counts, dtype="int32")

    def indices(iteration: Array) -> tuple[Array, Array, Array]:
        position = iteration * blocks_at_once + jnp.arange(blocks_at_once, dtype="int32")
        row = row_at(position, ends)
        # Positions beyond the list repeat the last row's first block, and their values are dropped.
        # An unsigned index spares every lookup the test for a negative one.
        in_range = jnp.minimum(row, len(counts) - 1).astype("uint32")
        return row, in_range, jnp.maximum(ends[in_range] - 1 - position, 0)

    def add_blocks(iteration: Array, sums: Array) -> Array:
        row, *arguments = indices(iteration)
        return sums.at[..., row, :].add(
            block(*arguments), mode="drop", indices_are_sorted=True, wrap_negative_indices=False
        )

    iterations = (ends[-1] + (blocks_at_once - 1)) // np.int32(blocks_at_once)
    of_blocks = jax.eval_shape(lambda: block(*indices(iterations)[1:]))
    *stacked, _, width = of_blocks.shape
    zeros = jnp.zeros_like(counts, of_blocks.dtype, (*stacked, len(counts), width))
    return fused_for_loop(add_blocks, iterations, zeros, width=blocks_at_once * block_length)


def row_at(position: Array, ends: Array) -> Array:
    """Return the row that holds each position of a list, given where each row ends.

    A position beyond the list gives the number of rows.
    """
    if len(ends) <= _MOST_ROWS_COMPARED:
        return (ends[None] <= position[:, None]).sum(axis=1, dtype="int32")
    # This is a bisection, which finds one binary digit of the row at a time. It is unrolled, where
    # that of `jnp.searchsorted` is a loop, so that it compiles to one kernel.
    row = jnp.zeros_like(position)
    for digit in reversed(range(len(ends).bit_length())):
        later = row + (1 << digit)
        row = jnp.where(take(ends, later - 1) <= position, later, row)
    return jnp.minimum(row, len(ends))


def take(values: Array, index: Array) -> Array:
    """Return entries along the first axis. Indices must not be negative; large ones are clipped."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)
