"""Polynomials by their values at Chebyshev's extreme points on [0, 1]."""

from typing import Any

import numpy as np

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot


def nodes(count: int) -> np.ndarray:
    return np.sin(0.5 * np.pi * np.arange(count) / (count - 1)) ** 2


def differentiation(count: int) -> np.ndarray:
    """The matrix from values to slopes."""
    t, weights = nodes(count), (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    matrix = weights / weights[:, None] / (t[:, None] - t + np.eye(count)) - np.eye(count)
    return matrix - np.diag(matrix.sum(axis=1))


def interpolation(count: int, t: Any) -> Any:
    """The weights that give the value at the number `t`. They are smooth there, at a node too."""
    xp, x = namespace(t), 2 * t - 1
    basis, top = xp.ones_like(x)[None], x
    while len(basis) < count:
        # Chebyshev's polynomials double in number by T(n + k) = 2 T(n) T(k) − T(n − k).
        upper = 2 * top * basis - xp.concatenate([top[None], basis[:0:-1]])
        basis, top = xp.concatenate([basis, upper]), 2 * top * top - 1
    table = np.polynomial.chebyshev.chebvander(2 * nodes(count) - 1, count - 1)
    return dot(basis[:count], np.linalg.inv(table))
