"""Algebra on matrices with a row per parameter, in plain operations that every platform has."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

# GPUs and TPUs would otherwise multiply float32 at reduced precision.
dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


@jax.jit
def invert(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's inverse by Gauss–Jordan sweeps, and whether it is positive definite.

    A row whose pivot is lost in rounding is left out, which gives a generalised inverse.
    """
    index = jnp.arange(len(matrix))
    least = 4 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, kept = state
        sound, here = table[k, k] > least[k], index == k
        row = jnp.where(here, -1, table[k])
        rest = jnp.where(here[:, None] | here[None], 0, table)
        swept = rest - row[:, None] * (row / jnp.where(sound, table[k, k], 1))[None]
        return jnp.where(sound, swept, rest), kept & sound

    table, kept = lax.fori_loop(0, len(matrix), sweep, (matrix, jnp.isfinite(matrix[0, 0])))
    return -table, kept


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    return matrix + jnp.eye(len(matrix), dtype=matrix.dtype) * jnp.reshape(diagonal, (1, -1))
