"""How finely the exercise boundary and its integrals are resolved, and the matrices that follow.

τ is the time to maturity, as a fraction of the longest for which the boundary is solved, and
z = τ^¼. The logarithm of the boundary lies y = σ√τ·g from its value at τ = 0. The unknowns are the
values of g at Chebyshev nodes in z, and y/z is the polynomial in z that passes through them.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre


class Discretisation(NamedTuple):
    """The numbers of nodes and quadrature points. They fix the shapes of a compiled program."""

    nodes: int  #: Collocation nodes on each boundary.
    points: int  #: Quadrature points in the integral equation at each node.
    price_points: int  #: Quadrature points in each half of the early-exercise premium's integral.
    digits: int  #: About how many digits these sizes reach. Every cut-off is set from it.
    #: Boundaries for each option, 1 or 2. With 1, an option that has 2 gets an infinite error.
    boundaries: int


# The sizes are empirical. The coarse ones meet the default tolerance for most options at a fraction
# of the cost, and the fine ones serve tight tolerances and options with two boundaries.
COARSE = Discretisation(nodes=12, points=12, price_points=24, digits=7, boundaries=1)
FINE = Discretisation(nodes=32, points=36, price_points=64, digits=11, boundaries=2)


class Quadrature(NamedTuple):
    """A rule for ∫₀^τ dt at each of several τ. An axis of length 1 broadcasts over the options."""

    sqrt_tau: np.ndarray  #: Of the shape (τ, 1).
    sqrt_t: np.ndarray  #: Of the shape (τ, t, 1).
    weight: np.ndarray  #: Of the shape (τ, t, 1).
    to_g: np.ndarray  #: Maps g at the nodes to g(τ). Of the shape (τ, nodes).
    #: Maps g at the nodes to (y(τ − t) − y(τ))/(σ√t). Of the shape (τ, t, nodes).
    to_increment: np.ndarray


class Tables(NamedTuple):
    """The constants of one discretisation."""

    at_nodes: Quadrature  #: For solving the boundary's equation.
    between_nodes: Quadrature  #: For measuring its residual: below each node, and last at τ = 1.
    to_series: np.ndarray  #: Maps g at the nodes to the Chebyshev coefficients of z·g in 2z − 1.
    to_slope: np.ndarray  #: Maps g at the nodes to dg/d ln τ there.
    smoothing: np.ndarray  #: Averages five neighbours, with binomial weights.


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss–Legendre points and weights on (0, 1)."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def tables_for(discretisation: Discretisation, dtype: np.dtype) -> Tables:
    """Return the tables, which are computed in float64 and then rounded to `dtype`."""
    n = discretisation.nodes
    # Chebyshev's points less the two nearest to τ = 0, where no polynomial follows the boundary.
    z = np.sin(np.pi / 2 * np.arange(2, n + 2) / (n + 1)) ** 2
    z_between = np.append(np.sin(np.pi / 2 * np.arange(1.5, n + 1) / (n + 1)) ** 2, 1)
    to_series = np.linalg.solve(chebyshev.chebvander(2 * z - 1, n - 1), np.diag(z))

    def interpolation(at_z: np.ndarray) -> np.ndarray:
        """Return the matrix that maps g at the nodes to g at `at_z`."""
        return chebyshev.chebvander(2 * at_z - 1, n - 1) @ to_series / at_z[..., None]

    def quadrature(at_z: np.ndarray, count: int) -> Quadrature:
        # The substitution t = τ·sin²θ removes the singularities √t and √(τ − t) at the two ends.
        points, weights = gauss_legendre(count)
        angle = np.pi / 2 * points[None]
        sqrt_tau = at_z[:, None] ** 2
        sqrt_t = sqrt_tau * np.sin(angle)
        sqrt_remaining = sqrt_tau * np.cos(angle)  # √(τ − t)
        weight = np.pi * weights * sqrt_t * sqrt_remaining
        to_g = interpolation(at_z)
        # These two map g at the nodes to y(τ − t)/σ and to y(τ)/σ.
        to_later_y = sqrt_remaining[..., None] * interpolation(np.sqrt(sqrt_remaining))
        to_y = (sqrt_tau * to_g)[:, None]
        rule = Quadrature(
            sqrt_tau=sqrt_tau,
            sqrt_t=sqrt_t[..., None],
            weight=weight[..., None],
            to_g=to_g,
            to_increment=(to_later_y - to_y) / sqrt_t[..., None],
        )
        return Quadrature(*(array.astype(dtype) for array in rule))

    # This gives d(z·g)/dz = g + z·dg/dz, and dg/d ln τ is a quarter of z·dg/dz.
    derivative = chebyshev.chebvander(2 * z - 1, n - 2) @ chebyshev.chebder(to_series, scl=2)
    mean_of_three = (np.eye(n, k=-1) + 2 * np.eye(n) + np.eye(n, k=1)) / 4
    return Tables(
        at_nodes=quadrature(z, discretisation.points),
        # The residual takes a finer rule, so that it also shows the error of the rule at the nodes.
        between_nodes=quadrature(z_between, discretisation.points * 3 // 2),
        to_series=to_series.astype(dtype),
        to_slope=((derivative - np.eye(n)) / 4).astype(dtype),
        smoothing=(mean_of_three @ mean_of_three).astype(dtype),
    )
