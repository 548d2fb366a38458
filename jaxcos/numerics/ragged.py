"""Sums over rows of unlike lengths, at the cost of their total length.

A loop in which every row takes its next block runs as long as the longest row. Here the blocks of
all rows form one list instead, and each iteration takes a fixed number of them from that list.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import take
from jaxcos.numerics.loops import fused_for_loop

# XLA sums up to this many numbers in one kernel, and splits a longer sum into several.
_MAX_SUM_LENGTH = 32

#: The rows that a block function is asked for: a vector of indices, or a slice of all of them.
Rows: TypeAlias = Array | slice


def ragged_sum(
    block: Callable[[Rows, Array], Array],
    counts: Array,
    blocks_at_once: int | None,
    block_length: int,
) -> Array:
    """Return, for each row i, the sum of `block(i, j)` over 0 ≤ j < `counts[i]`.

    A row's blocks are added from the last to the first, which rounds least where they fall in size.

    Args:
        block: Takes some rows and a column of j. Its result has those rows along its last axis but
            one, as the sum does.
        counts: The number of blocks in each row.
        blocks_at_once: How many an iteration takes. With None, all rows go side by side as far as
            the longest, and a shorter one gets its further blocks too. That compiles sooner.
        block_length: The number of terms that a block stands for.
    """
    if blocks_at_once is None:
        return _side_by_side(block, counts, block_length)
    block = jax.jit(block)  # It is then traced once, for its type and for the loop.
    ends = _running_total(counts)

    def indices(iteration: Array) -> tuple[Array, Array, Array]:
        position = iteration * blocks_at_once + jnp.arange(blocks_at_once, dtype="int32")
        row = row_at(position, ends)
        # Positions beyond the list repeat the last row's first block, and their values are dropped.
        # An unsigned index spares every lookup the test for a negative one.
        in_range = jnp.minimum(row, len(counts) - 1).astype("uint32")
        return row, in_range, jnp.maximum(ends[in_range] - 1 - position, 0)[:, None]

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


def _side_by_side(block: Callable[[Rows, Array], Array], counts: Array, block_length: int) -> Array:
    of_all_rows = jax.jit(lambda j: block(slice(None), j[None, None]))
    longest = counts.max()
    of_blocks = jax.eval_shape(of_all_rows, longest)
    zeros = jnp.zeros_like(counts, of_blocks.dtype, of_blocks.shape)

    def add_block(iteration: Array, sums: Array) -> Array:
        return sums + of_all_rows(longest - 1 - iteration)

    return fused_for_loop(add_block, longest, zeros, width=len(counts) * block_length)


def row_at(position: Array, ends: Array) -> Array:
    """Return the row that holds each position of a list, or the number of rows beyond the list.

    This is `jnp.searchsorted`, but with many comparisons at each of a few levels, and so no loop.
    """
    levels = math.ceil(math.log(len(ends) + 1, _MAX_SUM_LENGTH))
    branches = math.ceil((len(ends) + 1) ** (1 / levels))
    row = jnp.zeros_like(position)
    for level in reversed(range(levels)):
        stride = branches**level
        last_rows = row[:, None] + (stride * np.arange(1, branches, dtype="int32") - 1)[None]
        row += stride * (take(ends, last_rows) <= position[:, None]).sum(axis=1, dtype="int32")
    return jnp.minimum(row, len(ends))


def _running_total(counts: Array) -> Array:
    if len(counts) > _MAX_SUM_LENGTH:
        return jnp.cumsum(counts, dtype="int32")
    # A short sum over a triangle is one kernel to compile, where `cumsum` is five.
    return jnp.where(np.tri(len(counts), dtype=bool), counts[None], 0).sum(axis=1, dtype="int32")
