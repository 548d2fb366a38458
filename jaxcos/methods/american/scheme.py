"""How finely the boundary and its integrals are resolved, and the constant tables that follow.

Time to maturity is τ = z⁴, as a fraction of the boundary's horizon. The boundary lies y = σ√τ·g
from where it starts, in logarithms, and y/z is a polynomial in z through Chebyshev nodes.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre


class Scheme(NamedTuple):
    nodes: int  # Of each boundary.
    points: int  # Of the integral at each node.
    price_points: int  # Of each half of the premium's integral.
    digits: int  # About what these sizes can reach; it sets every cut-off.
    sides: int  # With 1, an option that has a lower boundary too gets an infinite error.


COARSE = Scheme(nodes=12, points=12, price_points=24, digits=7, sides=1)
FINE = Scheme(nodes=32, points=36, price_points=64, digits=11, sides=2)


class Integrals(NamedTuple):
    """Rules for ∫₀^τ dt at several τ. The axes are τ, t and the options, or else τ, t and g."""

    root_tau: np.ndarray
    root_t: np.ndarray
    weight: np.ndarray
    value: np.ndarray  # From g at the nodes to g(τ).
    rise: np.ndarray  # From g at the nodes to (y(τ − t) − y(τ))/(σ√t).


class Tables(NamedTuple):
    at_nodes: Integrals
    between_nodes: Integrals
    to_series: np.ndarray  # From g at the nodes to the Chebyshev coefficients of z·g in 2z − 1.
    to_slope: np.ndarray  # From g at the nodes to dg/d ln τ there.
    to_smooth: np.ndarray  # The binomial mean of five neighbours.


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre points and weights on (0, 1)."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def tables(scheme: Scheme, dtype: np.dtype) -> Tables:
    n = scheme.nodes
    # Chebyshev's points less the two nearest to τ = 0, where no polynomial follows the boundary.
    z = np.sin(np.pi / 2 * np.arange(2, n + 2) / (n + 1)) ** 2
    between = np.append(np.sin(np.pi / 2 * np.arange(1.5, n + 1) / (n + 1)) ** 2, 1)
    to_series = np.linalg.solve(chebyshev.chebvander(2 * z - 1, n - 1), np.diag(z))

    def to_g(at: np.ndarray) -> np.ndarray:
        return chebyshev.chebvander(2 * at - 1, n - 1) @ to_series / at[..., None]

    def integrals(ends: np.ndarray, count: int) -> Integrals:
        # t = τ·sin²θ removes the square roots at both ends.
        points, weights = gauss(count)
        angle, root_tau = np.pi / 2 * points[None], ends[:, None] ** 2
        root_t, root_rest = root_tau * np.sin(angle), root_tau * np.cos(angle)
        weight = np.pi * weights * root_t * root_rest
        value = to_g(ends)
        rise = root_rest[..., None] * to_g(np.sqrt(root_rest)) - (root_tau * value)[:, None]
        parts = root_tau, root_t[..., None], weight[..., None], value, rise / root_t[..., None]
        return Integrals(*(part.astype(dtype) for part in parts))

    derivative = chebyshev.chebvander(2 * z - 1, n - 2) @ chebyshev.chebder(to_series, scl=2)
    mean_of_three = (np.eye(n, k=-1) + 2 * np.eye(n) + np.eye(n, k=1)) / 4
    return Tables(
        integrals(z, scheme.points),
        integrals(between, scheme.points * 3 // 2),
        to_series.astype(dtype),
        ((derivative - np.eye(n)) / 4).astype(dtype),
        (mean_of_three @ mean_of_three).astype(dtype),
    )
