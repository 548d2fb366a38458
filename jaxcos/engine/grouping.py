"""Arrange a flat table in rows of one maturity, so that φ is computed per row, not per option."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

USUAL_WIDTH = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MaturityGroups:
    """Rows of a flat table: row i is `order[starts[i]:starts[i + 1]]`, at most `width` long.

    `starts` is padded with the table's length, so the number of rows is a value and not a
    shape, and a table with other maturities reuses the compiled program.
    """

    order: Any
    starts: Any
    width: int = dataclasses.field(metadata={"static": True})


def group_concrete(maturity: np.ndarray, width: int | None = None) -> MaturityGroups:
    """Rows for maturities in any order, by default wide enough to hold one maturity each."""
    maturity = maturity.ravel()
    size = maturity.size
    order, first = sort_by_maturity(maturity)
    counts = first[1:] - first[:-1]
    width = width or _width_class(size, counts)
    first = cut_rows(first, width)
    starts = np.full(size + 1, size, np.int32)
    starts[: len(first)] = first
    return MaturityGroups(order.astype(np.int32), starts, width)


def group_traced(maturity: Array, width: int, order: Array | None = None) -> MaturityGroups:
    """Rows of equal neighbours, once in `order`. Sorting is left to callers who can afford it."""
    size = maturity.size
    index = jnp.arange(size, dtype=np.int32)
    order = index if order is None else order.astype(np.int32)
    ordered = maturity.ravel()[order]
    first = lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), index, 0))
    opens = (index - first) % width == 0
    row = jnp.where(opens, jnp.cumsum(opens, dtype=np.int32) - 1, size + 1)
    starts = jnp.full(size + 1, size, np.int32).at[row].set(index, mode="drop")
    return MaturityGroups(order, starts, width)


def _width_class(size: int, counts: np.ndarray) -> int:
    """A power of two that holds the longest maturity, unless padding would outweigh the rest."""
    wanted = min(int(counts.max()), 4 * size // len(counts), 4096)
    least = min(size, USUAL_WIDTH) if size <= 4096 else 1
    return 1 << (max(wanted, least) - 1).bit_length()


def sort_by_maturity(maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of a flat table, and where in it each maturity starts and the last one ends."""
    order = np.argsort(maturity, kind="stable")
    ordered = maturity[order]
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return order, np.concatenate([[0], changes, [maturity.size]])


def cut_rows(edges: np.ndarray, longest: int) -> np.ndarray:
    """The edges of rows, with more between them wherever a row is over `longest`."""
    pieces = -(-np.diff(edges) // longest)
    return np.append(np.repeat(edges[:-1], pieces) + longest * count_within(pieces), edges[-1])


def count_within(counts: np.ndarray) -> np.ndarray:
    """0 … n − 1 for each n of `counts`, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
