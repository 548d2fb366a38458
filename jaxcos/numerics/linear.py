"""Linear algebra on small matrices, for NumPy's arrays or JAX's.

In JAX the inverses use only elementwise operations, which every platform has, and no LAPACK.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcos.numerics.arrays import namespace, numpy_or_jit, on_host
from jaxcos.numerics.types import AnyArray, BoolArray, FloatArray, IntArray

State = TypeVar("State")

# A pivot is its diagonal entry less what the earlier rows explain, so it carries a rounding error
# of a few epsilons of that entry. A pivot below this many of them is taken to be 0.
_PIVOT_EPSILONS = 4


class _Sweep(NamedTuple):
    matrix: FloatArray
    is_definite: BoolArray  # Whether every pivot so far was positive.


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return the matrix product `a @ b`."""
    # GPUs and TPUs would otherwise multiply float32 at reduced precision.
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def add_diagonal(matrix: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Return `matrix` with a number, or a vector of them, added to its diagonal."""
    xp = namespace(matrix, diagonal)
    return matrix + xp.eye(len(matrix), dtype=matrix.dtype) * xp.reshape(diagonal, (1, -1))


@numpy_or_jit
def invert(matrix: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Return the inverse of a symmetric matrix, and whether the matrix is positive definite.

    The method is the sweep operator, the form of Gauss–Jordan elimination that keeps the matrix
    symmetric: a sweep on every pivot leaves minus the inverse. If a pivot is negative or lost in
    rounding, its row and column are set to 0, which gives a generalised inverse.
    """
    xp = namespace(matrix)
    index = xp.arange(len(matrix))
    smallest_pivot = _PIVOT_EPSILONS * np.finfo(matrix.dtype).eps * xp.abs(xp.diagonal(matrix))
    if xp is np and (inverse := _by_cholesky(matrix, smallest_pivot)) is not None:
        return inverse, np.True_

    def sweep(k: IntArray, state: _Sweep) -> _Sweep:
        current = state.matrix
        is_positive = current[k, k] > smallest_pivot[k]
        is_pivot = index == k
        # With −1 at the pivot, one outer product also fills in the pivot's own row and column.
        row = xp.where(is_pivot, -1, current[k])
        others = xp.where(is_pivot[:, None] | is_pivot, 0, current)
        swept = others - row[:, None] * (row / xp.where(is_positive, current[k, k], 1))
        return _Sweep(xp.where(is_positive, swept, others), state.is_definite & is_positive)

    # Under `shard_map`, a flag that is computed from the matrix varies over the same devices.
    final = _for_each_pivot(sweep, len(matrix), _Sweep(matrix, xp.isfinite(matrix[0, 0])))
    return -final.matrix, final.is_definite


def _by_cholesky(matrix: np.ndarray, smallest_pivot: np.ndarray) -> np.ndarray | None:
    """Return the inverse if every pivot is positive. In NumPy this takes a quarter of the time."""
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    if not (lower.diagonal() ** 2 > smallest_pivot).all():
        return None
    half = np.linalg.inv(lower)
    return half.T @ half


def invert_batch(matrices: FloatArray) -> FloatArray:
    """Return the inverse of each matrix in an array of the shape (n, n, batch).

    The method is Gauss–Jordan elimination in place, vectorised across the batch. It exchanges no
    rows, so the matrices must need no pivoting, as nearly triangular ones do not. A singular matrix
    gives inf or NaN in its own inverse only.
    """
    xp = namespace(matrices)

    def eliminate(k: IntArray, current: FloatArray) -> FloatArray:
        is_pivot = xp.arange(len(current))[:, None] == k
        # Column k is no longer needed, so it makes way for column k of the inverse.
        row = xp.where(is_pivot, 1, current[k]) / current[k, k][None]
        others = xp.where(is_pivot[None], 0, current) - current[:, k][:, None] * row[None]
        return xp.where(is_pivot[:, None], row[None], others)

    return _for_each_pivot(eliminate, len(matrices), matrices)


def _for_each_pivot(step: Callable[[IntArray, State], State], size: int, state: State) -> State:
    """Return the state after `state = step(k, state)` for 0 ≤ k < `size`."""
    if not on_host(state):
        return lax.fori_loop(0, size, step, state)
    for k in range(size):
        state = step(k, state)
    return state
