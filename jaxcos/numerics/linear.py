"""Algebra on matrices with a row per parameter, in plain operations that every platform has."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import namespace, numpy_or_jit


def dot(a: Any, b: Any) -> Any:
    # GPUs and TPUs would otherwise multiply float32 at reduced precision.
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@numpy_or_jit
def invert(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's inverse by Gauss–Jordan sweeps, and whether it is positive definite.

    A row whose pivot is lost in rounding is left out, which gives a generalised inverse.
    """
    xp = namespace(matrix)
    index = xp.arange(len(matrix))
    least = 4 * np.finfo(matrix.dtype).eps * xp.abs(xp.diagonal(matrix))

    def sweep(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, kept = state
        sound, here = table[k, k] > least[k], index == k
        row = xp.where(here, -1, table[k])
        rest = xp.where(here[:, None] | here, 0, table)
        swept = rest - row[:, None] * (row / xp.where(sound, table[k, k], 1))
        return xp.where(sound, swept, rest), kept & sound

    state = (matrix, xp.isfinite(matrix[0, 0]))
    if xp is np:
        for k in range(len(matrix)):
            state = sweep(k, state)
    else:
        state = lax.fori_loop(0, len(matrix), sweep, state)
    return -state[0], state[1]


def add_diagonal(matrix: Array, diagonal: Any) -> Array:
    xp = namespace(matrix, diagonal)
    return matrix + xp.eye(len(matrix), dtype=matrix.dtype) * xp.reshape(diagonal, (1, -1))
