"""Fourier coefficients of masses at uneven points on the unit circle, by one FFT.

Each mass is spread over an even mesh by a B-spline, whose transform is then divided out, as in the
particle-mesh method of Essmann et al. (1995). Low modes come out exact to rounding, and the result
is smooth in the points.
"""

import functools
from typing import Any

import numpy as np

from jaxcos.numerics.arrays import constant, float_type, namespace

# With 4 cells to a mode, mode k of n is off by (k/(4n − k))^12: 1e-10 at k = n/2.
_ORDER, _CELLS_PER_MODE = 12, 4


def coefficients(masses: Any, t: Any, count: int) -> Any:
    """Σⱼ masses[i, j] e^(−2πik t[j]) for each row i, and k below `count`."""
    xp, cells = namespace(masses, t), _CELLS_PER_MODE * count
    cell = xp.floor(constant(t) * cells)
    pieces, offsets, gain = _spline(count, float if xp is np else float_type())
    weights = _polynomials(pieces, t * cells - cell - 0.5)
    index = (cell.astype("int32")[:, None] + offsets) % cells
    return xp.fft.rfft(_spread(masses, weights, index, cells))[:, :count] * gain


def _polynomials(pieces: np.ndarray, x: Any) -> Any:
    """Each column of coefficients, the highest first, at each x."""
    if namespace(x) is np:
        powers = np.ones((_ORDER, len(x)))
        for k in range(_ORDER - 1, 0, -1):
            np.multiply(powers[k], x, out=powers[k - 1])
        return powers.T @ pieces
    return functools.reduce(lambda total, row: total * x[:, None] + row, pieces)


def _spread(masses: Any, weights: Any, index: Any, cells: int) -> Any:
    xp = namespace(masses, weights)
    if xp is not np:
        shares = weights[..., None] * masses.T[:, None]
        return xp.zeros_like(shares, shape=(cells, len(masses))).at[index].add(shares).T
    if len(masses) == 1:
        return np.bincount(index.ravel(), (weights * masses.T).ravel(), cells)[None]
    from scipy.sparse import csc_array  # A slow import, which one row can do without.

    starts = _ORDER * np.arange(len(index) + 1, dtype="int32")
    return (csc_array((weights.ravel(), index.ravel(), starts), (cells, len(index))) @ masses.T).T


@functools.cache
def _spline(count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its pieces as polynomials about the middle of a cell, their cells, and 1/its transform."""
    x, pieces = np.polynomial.Polynomial([0.5, 1]), [np.polynomial.Polynomial([1])]
    for n in range(1, _ORDER):
        # The recurrence of Cox and de Boor.
        pairs = enumerate(zip([*pieces, 0], [0, *pieces], strict=True))
        pieces = [((x + j) * here + (n + 1 - j - x) * left) / n for j, (here, left) in pairs]
    table = np.array([piece.coef[::-1] for piece in pieces], dtype).T
    gain = np.sinc(np.arange(count) / (_CELLS_PER_MODE * count)) ** -_ORDER
    return table, _ORDER // 2 - np.arange(_ORDER, dtype="int32"), gain.astype(dtype)
