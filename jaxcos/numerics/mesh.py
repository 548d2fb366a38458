"""Fourier coefficients of masses at uneven points on the unit circle, by one FFT.

Each mass is spread over an even mesh by a B-spline, whose transform is then divided out, as in the
particle-mesh method of Essmann et al. (1995). Low modes come out exact to rounding, and the result
is smooth in the points.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcos.numerics.arrays import float_type, namespace

# With 4 cells to a mode, mode k of n is off by (k/(4n − k))^12: 1e-10 at k = n/2.
_ORDER, _CELLS_PER_MODE = 12, 4


def coefficients(masses: Any, t: Any, count: int) -> Any:
    """Σⱼ masses[i, j] e^(−2πik t[j]) for each row i, k below `count`, and t in [0, 1]."""
    xp, cells = namespace(masses, t), _CELLS_PER_MODE * count
    cell = xp.minimum(xp.maximum((t * cells).astype("int32"), 0), cells - 1)
    pieces, gain = _spline(count, float if xp is np else float_type())
    spread = _spread(masses, _polynomials(pieces, t * cells - cell - 0.5), cell, cells + _ORDER)
    # The two ends overlap on the circle, and a spline's middle lies `lag` cells beyond its mass.
    ends, lag = spread[:_ORDER] + spread[cells:], _ORDER // 2 - 1
    wrapped = xp.concatenate([ends[lag:], spread[_ORDER:cells], ends[:lag]])
    return xp.fft.rfft(wrapped.T)[:, :count] * gain


def _polynomials(pieces: np.ndarray, x: Any) -> Any:
    """Each column of coefficients, the highest first, at each x."""
    if namespace(x) is np:
        powers = np.ones((_ORDER, len(x)))
        for k in range(_ORDER - 1, 0, -1):
            np.multiply(powers[k], x, out=powers[k - 1])
        return powers.T @ pieces
    return functools.reduce(lambda total, row: total * x[:, None] + row, pieces)


def _spread(masses: Any, weights: Any, cell: Any, length: int) -> Any:
    """Each mass, times its weights, added to the cells from its own on. Rows become columns."""
    if namespace(masses, weights) is not np:
        shares = weights[..., None] * masses.T[:, None]
        empty = jnp.zeros_like(shares, shape=(length, len(masses)))
        windows = lax.ScatterDimensionNumbers((1, 2), (), (0,))
        return lax.scatter_add(empty, cell[:, None], shares, windows, mode="clip")
    index = (cell[:, None] + np.arange(_ORDER, dtype="int32")).ravel()
    if len(masses) == 1:
        return np.bincount(index, (weights * masses.T).ravel(), length)[:, None]
    # A slow import, which one row can do without.
    from scipy.sparse import csc_array  # type: ignore[import-untyped]

    starts = _ORDER * np.arange(len(cell) + 1, dtype="int32")
    return csc_array((weights.ravel(), index, starts), (length, len(cell))) @ masses.T


@functools.cache
def _spline(count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its pieces, as polynomials about the middle of a cell, and 1 over its transform."""
    x = np.polynomial.Polynomial([0.5, 1])
    pieces: list[Any] = [x**0]
    for n in range(1, _ORDER):
        # The recurrence of Cox and de Boor.
        pairs = enumerate(zip([*pieces, 0], [0, *pieces], strict=True))
        pieces = [((x + j) * here + (n + 1 - j - x) * left) / n for j, (here, left) in pairs]
    table = np.array([piece.coef[::-1] for piece in pieces[::-1]], dtype).T
    return table, (np.sinc(np.arange(count) / (_CELLS_PER_MODE * count)) ** -_ORDER).astype(dtype)
