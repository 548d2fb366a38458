"""The fractional integral of order α, as a matrix that acts on the values of f at nodes in (0, 1].

    I^α f(t) = ∫ (t − s)^(α − 1) f(s) ds / Γ(α),   over 0 < s < t.

The solution of a fractional equation is analytic in x = t^α, and levels off at an x that may be of
any size. So [0, 1] is cut into panels, and f is taken to be a polynomial in x on a tiny first
panel, and a polynomial in ln x on each of the others. In ln x the panels narrow towards t = 1,
where errors count most. The nodes are Radau's, the last of which is the panel's right edge. As in
the Radau methods for stiff equations, that damps whatever varies too fast for a panel.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.linear import dot
from jaxcos.numerics.types import FloatArray

# The weights are interpolated in α by this many Chebyshev terms, which give them to rounding error.
_CHEBYSHEV_TERMS = 20
# A table of weights has a row for each node, and then these two for `Integrals.final`.
_FINAL_ROWS = 2
# The tanh-sinh rule has this many points to a unit of its variable, and this many on each side of
# 0. Its outermost points then lie within 1e-21 of the ends of the interval.
_POINTS_PER_UNIT = 14
_POINTS_PER_SIDE = 48


class Mesh(NamedTuple):
    """The panels of [0, 1]."""

    nodes: int  # The number of nodes in each panel.
    widths: tuple[float, ...]  # In ln x, from t = 1 backwards. The first panel is what is left.
    # The relative error to which an equation is worth solving on this mesh, or 0 for rounding.
    tolerance: float = 0.0


class Integrals(NamedTuple):
    """Quadrature weights. The last axis runs over all nodes, in the order of time."""

    running: Array  # For I^α at each node, with the shape (panels, nodes in a panel, all nodes).
    final: Array  # Two rows, for I^(1 − α) and I^1 at t = 1.


def integrals(mesh: Mesh, alpha: FloatArray) -> Integrals:
    """Return the weights for 1/2 ≤ `alpha` ≤ 1.

    They are polynomials in α with tabulated coefficients, and so are cheap and differentiable.
    """
    x = 4 * alpha - 3  # This maps [1/2, 1] onto [−1, 1].
    basis = [jnp.ones_like(x), x]
    for n in range(2, _CHEBYSHEV_TERMS):
        # Chebyshev's polynomials obey T(j + k) = 2 T(j) T(k) − T(k − j). With j and k near n/2, the
        # chain of dependent operations is as short as it can be.
        j, k = n // 2, n - n // 2
        basis.append(2 * basis[j] * basis[k] - basis[k - j])
    table = _chebyshev_table(Mesh(mesh.nodes, mesh.widths)).astype(float_type(), copy=False)
    all_nodes = mesh.nodes * (len(mesh.widths) + 1)
    rows = dot(jnp.stack(basis), table).reshape(-1, all_nodes)
    return Integrals(
        running=rows[:-_FINAL_ROWS].reshape(-1, mesh.nodes, all_nodes), final=rows[-_FINAL_ROWS:]
    )


@functools.cache
def _chebyshev_table(mesh: Mesh) -> np.ndarray:
    """Return the Chebyshev coefficients in α (rows) of every weight (columns)."""
    x = chebyshev.chebpts1(_CHEBYSHEV_TERMS)
    values = _weights(mesh, alphas=(x + 3) / 4).reshape(_CHEBYSHEV_TERMS, -1)
    return np.linalg.solve(chebyshev.chebvander(x, _CHEBYSHEV_TERMS - 1), values)


def _radau_nodes(count: int) -> np.ndarray:
    """Return Radau's nodes on (0, 1]: the roots of P(count) − P(count − 1), in Legendre's P."""
    roots = legendre.legroots([0] * (count - 1) + [-1, 1])
    # The last root is 1, and is set exactly.
    return np.append((roots[:-1].real + 1) / 2, 1)


def _tanh_sinh_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return a quadrature rule for 0 < y < 1 that tolerates singularities at both ends.

    The points are given as their odds y/(1 − y), from which both y and 1 − y follow accurately. The
    second array holds the weights.
    """
    variable = np.arange(-_POINTS_PER_SIDE, _POINTS_PER_SIDE + 1) / _POINTS_PER_UNIT
    odds = np.exp(math.pi * np.sinh(variable))
    y, one_minus_y = odds / (1 + odds), 1 / (1 + odds)
    return odds, math.pi * np.cosh(variable) * y * one_minus_y / _POINTS_PER_UNIT


def _weights(mesh: Mesh, alphas: np.ndarray) -> np.ndarray:
    """Return, for each α, the rows of `Integrals.running` and then those of `Integrals.final`.

    Each row is an integral I^μ f(t), with its own order μ and upper limit t. A node's weight is
    that integral of the node's Lagrange polynomial.
    """
    radau = _radau_nodes(mesh.nodes)
    legendre_to_lagrange = np.linalg.inv(legendre.legvander(2 * radau - 1, mesh.nodes - 1))

    # All places are given as ln x: the panels' right edges, the nodes, and each row's upper limit.
    edges = -np.cumsum([0, *mesh.widths])[::-1]
    widths = np.diff(edges)
    first_nodes = edges[0] + np.log(radau)
    later_nodes = edges[1:, None] - widths[:, None] * (1 - radau)
    limits = np.concatenate([first_nodes, later_nodes.ravel(), np.zeros(_FINAL_ROWS)])
    node_count = len(limits) - _FINAL_ROWS

    alpha = alphas[:, None, None]
    orders = np.hstack([alpha.repeat(node_count, axis=1), 1 - alpha, np.ones_like(alpha)])
    # This is I^μ 1 = t^μ/Γ(μ + 1). The weights are first found as shares of it.
    of_one = np.exp(limits[:, None] * orders / alpha) / np.vectorize(math.gamma)(orders + 1)

    odds, rule_weights = _tanh_sinh_rule()
    y, one_minus_y = odds / (1 + odds), 1 / (1 + odds)
    shares = np.zeros((len(alphas), len(limits), len(edges), mesh.nodes))
    for panel, edge in enumerate(edges):
        # A panel enters the rows of its own nodes and all later rows. Each integrates up to `top`.
        rows = slice(panel * mesh.nodes, None)
        top = np.minimum(limits[rows], edge)[:, None]
        # For each point s of the rule, these are its distance below `top` in ln x, its weight in
        # ln x, and its place between 0 and 1 in the panel.
        if panel == 0:
            below_top = np.log1p(1 / odds)
            d_log_x = rule_weights / y
            place = np.exp(top - edge) * y
        else:
            span = top - edges[panel - 1]
            below_top = span * one_minus_y
            d_log_x = span * rule_weights
            place = span * y / widths[panel - 1]
        # ln(t/s) is summed from distances that have lost no digits where the kernel is singular.
        log_ratio = (limits[rows, None] - top + below_top) / alpha
        order = orders[:, rows]
        # The kernel as a share of I^μ 1 is μ (1 − s/t)^(μ − 1) ds/t.
        singular_factor = (-np.expm1(-log_ratio)) ** (order - 1)
        kernel = singular_factor * np.exp(-log_ratio) * d_log_x * (order / alpha)
        lagrange = legendre.legvander(2 * place - 1, mesh.nodes - 1) @ legendre_to_lagrange
        shares[:, rows, panel] = (kernel.swapaxes(0, 1) @ lagrange).swapaxes(0, 1)

    # The rule misses the part of the kernel that is nearest its singularity at s = t. Only the node
    # at t has a Lagrange polynomial that is not 0 there, so that node's share is raised until the
    # row sums to 1.
    by_node = shares.reshape(len(alphas), len(limits), node_count)
    row = np.arange(len(limits))
    node_at_limit = np.minimum(row, node_count - 1)
    by_node[:, row, node_at_limit] += 1 - by_node.sum(axis=2)
    return by_node * of_one
