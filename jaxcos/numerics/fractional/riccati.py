"""The fractional Riccati equation y = I^α f(y) on [0, 1], with f(y) = 1 − by + cy², by collocation.

I^α is the fractional integral of `mesh.py`. The coefficients b and c are complex vectors, with an
element for each frequency of the characteristic function, and that is the last axis of every array.

The past does not depend on the future, so the panels of the mesh are solved in turn, each by
Newton's method on its own few nodes. Derivatives come from the linearised equation, and so do not
depend on Newton's iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.fractional.mesh import Mesh, integrals
from jaxcos.numerics.hints import fusion_barrier
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import while_loop
from jaxcos.numerics.rules import with_custom_jvp
from jaxcos.numerics.types import AnyArray, FloatArray

# Newton's method doubles its digits at each step, so this limit is met only where it fails.
_MAX_NEWTON_STEPS = 12
# Newton's least tolerance in machine epsilons: just above rounding error, so that it can be met.
_TOLERANCE_EPSILONS = 8


class _Newton(NamedTuple):
    y: Array  # At the nodes of one panel.
    unconverged: Array  # Whether any node at any frequency needs another step.


def final_integrals(mesh: Mesh, alpha: FloatArray, b: Array, c: Array, d2: Array) -> Array:
    """Return I^(1 − α) y and I^1 y at t = 1, stacked along a new first axis.

    `d2` must equal the discriminant b² − 4c. The caller supplies it because it can avoid the
    cancellation in that difference. Derivatives follow α, b and c, and ignore the tangent of `d2`.
    """
    alpha = jnp.asarray(alpha, float)
    y = _solve_with_rule(mesh, alpha, b.ravel(), c.ravel(), lax.stop_gradient(d2).ravel())
    return _real_matmul(integrals(mesh, alpha).final, y).reshape(2, *b.shape)


def _solve(mesh: Mesh, alpha: Array, b: Array, c: Array, d2: Array) -> Array:
    """Return y, with a row for each node."""
    # Under `shard_map`, a loop's state must vary over the same devices at its start as at its end.
    # The states are made from b, so b is made to vary wherever any input does.
    b = b + jnp.zeros_like(c) + jnp.zeros_like(alpha)
    tolerance = max(mesh.tolerance, _TOLERANCE_EPSILONS * epsilon())

    def f(y: Array) -> Array:
        """Return 1 − by + cy², in the form that keeps its digits where its roots nearly meet."""
        return (1 - 0.5 * b * y) ** 2 - 0.25 * d2 * y * y

    def solve_panel(weights: Array, past: Array, importance: Array) -> tuple[Array, Array]:
        # The first guess takes f to be constant over the panel, which leaves the quadratic
        # y = past + total_weight·f(y). Its other root is unstable, or infinite at c = 0.
        total_weight = weights.sum(axis=1, keepdims=True)
        discriminant = 1 + el.scale(2 * b + el.scale(d2, total_weight) - 4 * c * past, total_weight)
        divisor = 1 + el.scale(b, total_weight) + el.sqrt(discriminant)
        dividend = 2 * (past + total_weight)
        guess = dividend * el.reciprocal(
            el.complex_where(el.abs_squared(divisor) < epsilon(), 1.0, divisor)
        )

        def newton_step(state: _Newton) -> _Newton:
            y = state.y
            f_by_y = 2 * c * y - b
            residual = past + _real_matmul(weights, f(y)) - y
            step = _solve_linear(weights, f_by_y, residual[:, None])[:, 0]
            # f is quadratic, so the step leaves a residual of about total_weight·c·step². Dividing
            # by the size of the Jacobian estimates the next step without taking it.
            squared_residual = el.abs_squared(c * step * step) * total_weight**2
            squared_error = squared_residual / (1 + el.abs_squared(f_by_y) * total_weight**2)
            return _Newton(
                y + step, (squared_error * importance**2 > tolerance**2 * el.abs_squared(y)).any()
            )

        start = _Newton(guess, unconverged=jnp.ones_like(b, bool, shape=()))
        y = while_loop(lambda state: state.unconverged, newton_step, start, _MAX_NEWTON_STEPS).y
        return y, f(y)

    running = integrals(mesh, alpha).running
    # An error at an early node counts in the result for no more than I^α 1 there, about t^α.
    importance = running.sum(axis=2, keepdims=True)
    return _solve_volterra(solve_panel, running, b, importance)


def _solve_jvp(
    mesh: Mesh, primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    """Return y, and dy from dy = I^α[f'(y) dy − y db + y² dc] + (∂I^α/∂α) f(y) dα.

    The equation is solved for the partial derivative by each input that has a tangent. The tangents
    only multiply the results, so that reverse mode has no loop to transpose.
    """
    alpha, b, c, _ = primals
    d_alpha, d_b, d_c, _ = tangents
    y = _solve_with_rule(mesh, *primals)
    running, running_by_alpha = jax.jvp(
        lambda alpha: integrals(mesh, alpha).running, [alpha], [jnp.ones_like(alpha)]
    )

    # Each input's source term is a matrix of weights times an integrand.
    sources, nonzero_tangents = [], []
    for tangent, weights, integrand in (
        (d_alpha, running_by_alpha, 1 + (c * y - b) * y),
        (d_b, running, -y),
        (d_c, running, y * y),
    ):
        if not isinstance(tangent, SymbolicZero):
            sources.append(_real_matmul(weights, integrand))
            nonzero_tangents.append(tangent)

    def solve_panel(
        weights: Array, past: Array, source: Array, f_by_y: Array
    ) -> tuple[Array, Array]:
        partials = _solve_linear(weights, f_by_y, past + source)
        return partials, f_by_y[:, None] * partials

    panels, nodes, _ = running.shape
    source = jnp.stack(sources, axis=2)  # Its axes are panel, node, input and frequency.
    f_by_y = (2 * c * y - b).reshape(panels, nodes, -1)
    partials = _solve_volterra(solve_panel, running, source[0, 0], source, f_by_y)
    first, *others = (partials[:, k] * tangent for k, tangent in enumerate(nonzero_tangents))
    return y, sum(others, first)


_solve_with_rule = with_custom_jvp(_solve, _solve_jvp, static=1, symbolic_zeros=True)


def _solve_volterra(
    solve_panel: Callable[..., tuple[Array, Array]], running: Array, like: Array, *by_panel: Array
) -> Array:
    """Return the solution of a Volterra equation at all nodes, found one panel after another.

    `solve_panel(weights, past, *rest)` returns the solution and the integrand at one panel's nodes.
    `weights` is the square block of `running` within that panel, `past` is the integral over all
    earlier panels, and `rest` is that panel's row of each of `by_panel`. The solution at one node
    has the shape and type of `like`.
    """
    panels, nodes, _ = running.shape

    def advance(integrand: Array, of_panel: tuple[AnyArray, ...]) -> tuple[Array, Array]:
        first_node, all_weights, *rest = of_panel
        weights = lax.dynamic_slice_in_dim(
            all_weights, first_node, nodes, axis=1, allow_negative_indices=False
        )
        # The integrand is still 0 on this panel and the later ones.
        past = _real_matmul(all_weights, integrand)
        solution, new_integrand = solve_panel(weights, past, *rest)
        return lax.dynamic_update_slice_in_dim(integrand, new_integrand, first_node, 0), solution

    zeros = jnp.zeros_like(like, shape=(panels * nodes, *like.shape))
    first_nodes = nodes * np.arange(panels, dtype=np.int32)
    _, solutions = lax.scan(advance, zeros, (first_nodes, running, *by_panel))
    return solutions.reshape(zeros.shape)


def _solve_linear(weights: Array, f_by_y: Array, right_sides: Array) -> Array:
    """Return x in (1 − weights·diag(f_by_y)) x = right_sides, at each frequency.

    `right_sides` and x have the axes node, right side and frequency. Gauss–Jordan elimination that
    is vectorised across the frequencies is several times as fast as LAPACK on each. It needs no
    pivoting, since the matrix lies between the identity and `weights`, which is nearly triangular.
    """
    size = len(weights)
    identity = np.eye(size, dtype=weights.dtype)[..., None]

    def take(x: Array, k: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)

    def clear_column(k: Array, augmented: Array) -> Array:
        row = take(augmented, k, axis=0)
        multipliers = take(augmented, k, axis=1) * el.reciprocal(take(row, k, axis=0))
        # The pivot's own row gets the multiplier 0, and so stays as it is.
        is_other_row = (jnp.arange(size) != k)[:, None]
        multipliers = el.scale(multipliers, is_other_row)
        return augmented - fusion_barrier(multipliers)[:, None] * fusion_barrier(row)

    matrix = identity - el.scale(f_by_y, weights[..., None])
    augmented = lax.fori_loop(0, size, clear_column, jnp.concatenate([matrix, right_sides], axis=1))
    # The matrix is now diagonal.
    reduced_right_sides = augmented[:, size:]
    diagonal = (augmented[:, :size] * identity).sum(axis=1, keepdims=True)
    return reduced_right_sides * el.reciprocal(diagonal)


def _real_matmul(matrix: Array, z: Array) -> Array:
    """Return a real matrix times the first axis of a complex array, in two real products."""
    parts = (dot(matrix, part.reshape(len(z), -1)) for part in (z.real, z.imag))
    return lax.complex(*parts).reshape(*matrix.shape[:-1], *z.shape[1:])
