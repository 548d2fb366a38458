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
_MAX_PADDING = 4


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
    order = jnp.arange(size, dtype=np.int32) if order is None else order.astype(np.int32)
    ordered = maturity.ravel()[order]
    return _with_runs(order, ordered != jnp.roll(ordered, 1), width)


def joined(stacked: MaturityGroups) -> MaturityGroups:
    """The rows of several tables, along the first axis of `stacked`, in their concatenation."""
    tables, size = stacked.order.shape
    table = jnp.arange(tables, dtype=np.int32)[:, None]
    starts_row = (
        jnp.zeros_like(stacked.order, bool).at[table, stacked.starts].set(True, mode="drop")
    )
    return _with_runs((stacked.order + size * table).ravel(), starts_row.ravel(), stacked.width)


def interleaved(groups: MaturityGroups, tables: int) -> MaturityGroups:
    """The rows of that concatenation, if the tables have the same maturities and share them."""
    size = len(groups.order)
    table = jnp.arange(tables, dtype=np.int32)
    order = groups.order[:, None] + size * table
    starts_row = jnp.zeros_like(order, bool).at[groups.starts, 0].set(True, mode="drop")
    width = max(groups.width, min(groups.width * tables, _LARGEST_WIDTH))
    return _with_runs(order.ravel(), starts_row.ravel(), width)


def _with_runs(order: Array, starts_run: Array, width: int) -> MaturityGroups:
    """A row for each run of options in `order`, or several for a run that is over `width` long."""
    size = len(order)
    index = jnp.arange(size, dtype=np.int32)
    start_of_run = lax.cummax(jnp.where(starts_run, index, 0))
    starts_row = (index - start_of_run) % width == 0
    row = jnp.where(starts_row, jnp.cumsum(starts_row, dtype=np.int32) - 1, size + 1)
    starts = jnp.full(size + 1, size, np.int32).at[row].set(index, mode="drop")
    return MaturityGroups(order, starts, width)


def _width_for(lengths: np.ndarray) -> int:
    """A power of two that holds the longest row, unless the padding would outweigh the rest."""
    size = int(lengths.sum())
    wanted = min(int(lengths.max()), _MAX_PADDING * size // len(lengths), _LARGEST_WIDTH)
    least = min(size, _USUAL_WIDTH) if size <= _LARGEST_WIDTH else 1
    return 1 << (max(wanted, least) - 1).bit_length()
