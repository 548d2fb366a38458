"""Chebyshev collocation on [0, 1]: a polynomial is held as its values at `count` nodes."""

import numpy as np

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot
from jaxcos.numerics.types import FloatArray


def nodes(count: int) -> np.ndarray:
    """Return the Chebyshev–Lobatto points, which rise from 0 to 1 and include both."""
    return np.sin(0.5 * np.pi * np.arange(count) / (count - 1)) ** 2


def differentiation(count: int) -> np.ndarray:
    """Return the matrix that maps the values at the nodes to the derivatives there."""
    t = nodes(count)
    barycentric = (-1.0) ** np.arange(count)
    barycentric[[0, -1]] /= 2
    # The identity keeps the diagonal from dividing by 0, and is then taken out again.
    identity = np.eye(count)
    off_diagonal = barycentric / barycentric[:, None] / (t[:, None] - t + identity) - identity
    # Each row sums to 0, since that is the derivative of a constant.
    return off_diagonal - np.diag(off_diagonal.sum(axis=1))


def interpolation(count: int, t: FloatArray) -> FloatArray:
    """Return the weights that map the values at the nodes to the value at the scalar `t`.

    The weights come from Chebyshev's polynomials, and not from the barycentric formula, so that
    they are differentiable in `t` at a node too.
    """
    xp = namespace(t)
    x = 2 * t - 1
    # `basis` holds T(k) at x for k < n, and `t_n` is T(n). Each pass doubles n by the identity
    # T(n + k) = 2 T(n) T(k) − T(n − k), which traces far fewer operations than one k at a time.
    basis, t_n = xp.ones_like(x)[None], x
    while len(basis) < count:
        upper_half = 2 * t_n * basis - xp.concatenate([t_n[None], basis[:0:-1]])
        basis = xp.concatenate([basis, upper_half])
        t_n = 2 * t_n * t_n - 1
    basis_at_nodes = np.polynomial.chebyshev.chebvander(2 * nodes(count) - 1, count - 1)
    return dot(basis[:count], np.linalg.inv(basis_at_nodes))
