"""The rows of a flat table under tracing, where their number is a value and not a shape."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine.partition import cut_rows, sorted_rows
from jaxcos.numerics.types import IntArray

# An option chain has tens of strikes for each expiry. Smaller tables all get this width, so that
# they share a program whatever their maturities.
_USUAL_WIDTH = 64
_LARGEST_WIDTH = 4096
# Padding may take a table to this many times its size, before its long rows are cut instead.
_MOST_PADDING = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MaturityGroups:
    """Rows of one maturity each. Row i is `order[starts[i]:starts[i + 1]]`, at most `width` long.

    `starts` is padded with the table's length, so a table with other maturities has the same shapes
    and reuses the compiled program.
    """

    order: IntArray
    starts: IntArray
    width: int = dataclasses.field(metadata={"static": True})


def group_concrete(maturity: np.ndarray, width: int | None = None) -> MaturityGroups:
    """Rows for known maturities in any order, by default wide enough to hold one maturity each."""
    order, edges = sorted_rows(maturity.ravel())
    width = width or _width_for(np.diff(edges))
    edges = cut_rows(edges, width)
    starts = np.full(maturity.size + 1, maturity.size, np.int32)
    starts[: len(edges)] = edges
    return MaturityGroups(order.astype(np.int32), starts, width)


def group_traced(
    maturity: Array, width: int | None = None, order: Array | None = None
) -> MaturityGroups:
    """Rows of equal neighbours, once in `order`. Sorting is left to callers who can afford it."""
    size = maturity.size
    # Nothing is known of the rows' lengths, and a narrow row wastes less on a lone option.
    width = width or min(size, _USUAL_WIDTH // 2)
    index = jnp.arange(size, dtype=np.int32)
    order = index if order is None else order.astype(np.int32)
    ordered = maturity.ravel()[order]
    start_of_run = lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), index, 0))
    starts_row = (index - start_of_run) % width == 0
    row = jnp.where(starts_row, jnp.cumsum(starts_row, dtype=np.int32) - 1, size + 1)
    starts = jnp.full(size + 1, size, np.int32).at[row].set(index, mode="drop")
    return MaturityGroups(order, starts, width)


def _width_for(lengths: np.ndarray) -> int:
    """A power of two that holds the longest row, unless the padding would outweigh the rest."""
    size = int(lengths.sum())
    wanted = min(int(lengths.max()), _MOST_PADDING * size // len(lengths), _LARGEST_WIDTH)
    least = min(size, _USUAL_WIDTH) if size <= _LARGEST_WIDTH else 1
    return 1 << (max(wanted, least) - 1).bit_length()
