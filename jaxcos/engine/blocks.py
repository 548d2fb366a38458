"""Dealing options into blocks, whose rows each take one run of a recursion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcos.numerics.arrays import on_host


def deal(
    shape: tuple[int, ...], shared: Sequence[Any], in_row: Sequence[Any], most: tuple[int, int]
) -> list[np.ndarray]:
    """Matrices of flat indices, of at `most` so many rows and columns. Some indices repeat.

    A block's options are alike in the `shared` arrays, and a row's in those of `in_row` too.
    Traced numbers are known to be alike only where they are broadcast.
    """
    groups, rows = _labels(shape, shared), _labels(shape, [*shared, *in_row])
    order = np.argsort(rows, kind="stable")
    blocks = []
    for group in _runs(order, groups):
        lines = [part for row in _runs(group, rows) for part in _parts(row, most[1])]
        for part in _parts(lines, most[0]):
            blocks.append(np.stack([np.resize(line, max(map(len, part))) for line in part]))
    return blocks


def padded(blocks: Sequence[np.ndarray], shape: Sequence[int] = (1, 1)) -> np.ndarray:
    """The blocks in one array, each of at least `shape`."""
    sizes = np.max([shape, *(block.shape for block in blocks)], axis=0)
    return np.stack([np.pad(b, [(0, n) for n in sizes - b.shape], "edge") for b in blocks])


def places(stacks: Sequence[np.ndarray]) -> np.ndarray:
    """Where each option first comes, when the stacks are flattened and joined."""
    return np.unique(np.concatenate([stack.ravel() for stack in stacks]), return_index=True)[1]


def _labels(shape: tuple[int, ...], arrays: Sequence[Any]) -> np.ndarray:
    """A number for each option, which sorts by the first array, then the second and so on."""
    labels = np.zeros(shape, int)
    for array in arrays:
        if (size := np.size(array)) > 1:
            own = np.unique(array, return_inverse=True)[1] if on_host(array) else np.arange(size)
            joined = labels * size + own.reshape(np.shape(array))
            labels = np.unique(joined, return_inverse=True)[1].reshape(shape)
    return labels.ravel()


def _runs(indices: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    return np.split(indices, np.flatnonzero(np.diff(labels[indices])) + 1)


def _parts(items: Any, most: int) -> list[Any]:
    """As few as can be, of nearly equal lengths."""
    length = -(-len(items) // -(-len(items) // most))
    return [items[start : start + length] for start in range(0, len(items), length)]
