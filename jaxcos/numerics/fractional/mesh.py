"""I^α f(t) = ∫ (t − s)^(α − 1) f(s) ds / Γ(α), as a matrix on values of f at nodes in (0, 1].

The solution of a fractional equation is analytic in x = t^α, and turns over at an x that may be of
any size. So f is a polynomial in x on a first, tiny panel, and in ln x on each of the others. They
narrow towards t = 1, where errors count most. Radau's nodes end at a panel's right edge, which
damps whatever is too fast for them.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.linear import dot

# Chebyshev terms in α, which give the weights to rounding.
_ORDERS = 20


class Mesh(NamedTuple):
    nodes: int  # In each panel.
    widths: tuple[float, ...]  # In ln x, from t = 1 backwards. The first panel is what is left.


class Integrals(NamedTuple):
    """Weights on the values at the nodes."""

    running: Array  # I^α at each node, as (panel, node of that panel, every node).
    final: Array  # Two rows: I^(1 − α) and I^1, at t = 1.


def integrals(mesh: Mesh, alpha: Any) -> Integrals:
    """The weights for 1/2 ≤ `alpha` ≤ 1, as polynomials in it: cheap, and differentiable."""
    table, x = _table(mesh), 4 * alpha - 3
    terms = [jnp.ones_like(x), x]
    while len(terms) < _ORDERS:
        half = len(terms) // 2
        terms.append(2 * terms[half] * terms[len(terms) - half] - terms[len(terms) % 2])
    rows = dot(jnp.stack(terms), table.astype(float_type(), copy=False))
    rows = rows.reshape(-1, mesh.nodes * (len(mesh.widths) + 1))
    return Integrals(rows[:-2].reshape(-1, mesh.nodes, rows.shape[1]), rows[-2:])


@functools.cache
def _table(mesh: Mesh) -> np.ndarray:
    points = chebyshev.chebpts1(_ORDERS)
    values = _weights(mesh, (points + 3) / 4).reshape(_ORDERS, -1)
    return np.linalg.solve(chebyshev.chebvander(points, _ORDERS - 1), values)


def _weights(mesh: Mesh, alphas: np.ndarray) -> np.ndarray:
    """For each α, the rows of `running` and then those of `final`, by the tanh-sinh rule."""
    count = mesh.nodes
    radau = np.append((legendre.legroots([0] * (count - 1) + [-1, 1])[:-1].real + 1) / 2, 1)
    to_lagrange = np.linalg.inv(legendre.legvander(2 * radau - 1, count - 1))
    edges = -np.cumsum([0, *mesh.widths])[::-1]
    widths = np.diff(edges)
    logs = [edges[0] + np.log(radau), *(edges[1:, None] - widths[:, None] * (1 - radau))]
    ends = np.concatenate([*logs, [0, 0]])

    alpha = alphas[:, None, None]
    orders = np.hstack([alpha.repeat(len(ends) - 2, axis=1), 1 - alpha, np.ones_like(alpha)])
    of_one = np.exp(ends[:, None] * orders / alpha) / np.vectorize(math.gamma)(orders + 1)
    steps = np.arange(-48, 49) / 14
    odds = np.exp(math.pi * np.sinh(steps))
    share, rest = odds / (1 + odds), 1 / (1 + odds)
    rule = math.pi * np.cosh(steps) * share * rest / 14

    weights = np.zeros((len(alphas), len(ends), len(edges), count))
    for panel, edge in enumerate(edges):
        later = slice(panel * count, None)
        top = np.minimum(ends[later], edge)[:, None]
        if panel == 0:
            back, step, place = np.log1p(1 / odds), rule / share, np.exp(top - edge) * share
        else:
            span = top - edges[panel - 1]
            back, step, place = span * rest, span * rule, span * share / widths[panel - 1]
        # ln(t/s), from distances that have lost no digits where the kernel is singular.
        gap, order = (ends[later, None] - top + back) / alpha, orders[:, later]
        kernel = (-np.expm1(-gap)) ** (order - 1) * np.exp(-gap) * step * (order / alpha)
        basis = legendre.legvander(2 * place - 1, count - 1) @ to_lagrange
        weights[:, later, panel] = (kernel.swapaxes(0, 1) @ basis).swapaxes(0, 1)

    # The rule cannot reach the singularity, where only the node at t itself is not 0. That
    # node's weight comes from the integral of a constant.
    by_node, rows = weights.reshape(len(alphas), len(ends), -1), np.arange(len(ends))
    by_node[:, rows, np.minimum(rows, len(ends) - 3)] += 1 - by_node.sum(axis=2)
    return by_node * of_one
