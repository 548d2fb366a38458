"""A non-uniform FFT: the Fourier coefficients of point masses at arbitrary places in one period.

Each mass is spread over a uniform mesh by a B-spline. One FFT transforms the mesh, and the spline's
own transform is then divided out, as in the particle-mesh method of Essmann et al. (1995). Low
modes come out exact to rounding, and the result is smooth in the places of the masses.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Polynomial

from jaxcos.numerics.arrays import float_type, namespace
from jaxcos.numerics.types import ComplexArray, FloatArray, IntArray

# The spline's order, which is the number of cells that it covers, and the fineness of the mesh.
# With these, mode k of n has an aliasing error of (k/(4n − k))^12, which is 1e-10 at k = n/2.
_ORDER = 12
_CELLS_PER_MODE = 4


def coefficients(masses: FloatArray, t: FloatArray, count: int) -> ComplexArray:
    """Return Σⱼ masses[i, j] e^(−2πik t[j]) for each row i and 0 ≤ k < `count`, for t in [0, 1]."""
    xp = namespace(masses, t)
    cells = _CELLS_PER_MODE * count
    cell = xp.minimum(xp.maximum((t * cells).astype("int32"), 0), cells - 1)
    pieces, deconvolution = _spline(count, np.dtype(float if xp is np else float_type()))
    from_cell_centre = t * cells - cell - 0.5
    weights = _evaluate_pieces(pieces, from_cell_centre)
    spread = _spread(masses, weights, cell, cells + _ORDER)

    # The mesh is periodic, so the cells beyond its end are added to the first ones. Each spline
    # starts at its mass's cell and should be centred there, so the mesh is also rotated by `shift`.
    first_cells = spread[:_ORDER] + spread[cells:]
    shift = _ORDER // 2 - 1
    mesh = xp.concatenate([first_cells[shift:], spread[_ORDER:cells], first_cells[:shift]])
    return xp.fft.rfft(mesh.T)[:, :count] * deconvolution


def _evaluate_pieces(pieces: np.ndarray, x: FloatArray) -> FloatArray:
    """Return the value of each polynomial piece of the spline (columns) at each x (rows)."""
    if namespace(x) is np:
        # NumPy fuses nothing, so one matrix product replaces the many passes of Horner's rule.
        powers = np.ones((_ORDER, len(x)))
        for k in range(_ORDER - 1, 0, -1):
            np.multiply(powers[k], x, out=powers[k - 1])
        return powers.T @ pieces
    total = pieces[0]
    for coefficient in pieces[1:]:
        total = total * x[:, None] + coefficient
    return total


def _spread(masses: FloatArray, weights: FloatArray, cell: IntArray, length: int) -> FloatArray:
    """Return a mesh of `length` cells, with a column for each row of `masses`.

    Mass j adds masses[i, j]·weights[j, m] to the cell `cell[j]` + m of column i.
    """
    if namespace(masses, weights) is not np:
        shares = weights[..., None] * masses.T[:, None]
        empty = jnp.zeros_like(shares, shape=(length, len(masses)))
        # XLA scatters a window of cells twice as fast as the same cells one by one.
        windows = lax.ScatterDimensionNumbers(
            update_window_dims=(1, 2), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,)
        )
        return lax.scatter_add(empty, cell[:, None], shares, windows, mode="clip")

    index = (cell[:, None] + np.arange(_ORDER, dtype="int32")).ravel()
    if len(masses) == 1:
        return np.bincount(index, (weights * masses.T).ravel(), length)[:, None]
    # SciPy is slow to import, and a single row of masses can do without it.
    from scipy.sparse import csc_array  # type: ignore[import-untyped]

    column_starts = _ORDER * np.arange(len(cell) + 1, dtype="int32")
    return csc_array((weights.ravel(), index, column_starts), (length, len(cell))) @ masses.T


@functools.cache
def _spline(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the B-spline's polynomial pieces, and 1 over its transform at `count` modes.

    Column m holds the coefficients, from the highest power down, of the weight that a mass gives to
    the m-th cell from its own. The variable is the mass's offset from the centre of its own cell.
    """
    x = Polynomial([0.5, 1])  # The offset from the cell's left edge.
    zero = Polynomial([0])
    pieces = [Polynomial([1])]
    for degree in range(1, _ORDER):
        # The recurrence of Cox and de Boor.
        neighbours = zip([*pieces, zero], [zero, *pieces], strict=True)
        pieces = [
            ((x + j) * same + (degree + 1 - j - x) * previous) / degree
            for j, (same, previous) in enumerate(neighbours)
        ]
    table = np.array([piece.coef[::-1] for piece in reversed(pieces)], dtype).T
    deconvolution = np.sinc(np.arange(count) / (_CELLS_PER_MODE * count)) ** -_ORDER
    return table, deconvolution.astype(dtype)
