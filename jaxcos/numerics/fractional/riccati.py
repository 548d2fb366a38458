"""y = I^α f(y) on [0, 1] with f(y) = 1 − by + cy², for complex vectors b and c, by collocation.

The past does not depend on the future, so the panels are solved in turn, each by Newton's method on
its own few nodes. Derivatives come from the linear equation that the solution's slopes satisfy.
"""

from collections.abc import Callable
from typing import Any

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
from jaxcos.numerics.rules import with_rule

_NEWTON_STEPS = 12


def final_integrals(mesh: Mesh, alpha: Any, b: Array, c: Array, d2: Array) -> Array:
    """I^(1 − α) y and I^1 y at t = 1, along a new first axis, given d2 = b² − 4c."""
    alpha = jnp.asarray(alpha, float)
    y = _solution(mesh, alpha, b.ravel(), c.ravel(), lax.stop_gradient(d2).ravel())
    return _times(integrals(mesh, alpha).final, y).reshape(2, *b.shape)


def _solve(mesh: Mesh, alpha: Array, b: Array, c: Array, d2: Array) -> Array:
    """y, with a row for each node."""
    # Under `shard_map` a loop must start with the type that it ends with.
    b = b + jnp.zeros_like(c) + jnp.zeros_like(alpha)

    def f(y: Array) -> Array:
        """In the form that keeps its digits where its two roots nearly meet."""
        return (1 - 0.5 * b * y) ** 2 - 0.25 * d2 * y * y

    def panel(own: Array, past: Array, weight: Array) -> tuple[Array, Array]:
        # The start is what y would be if f were constant over the panel. Of the two roots, the
        # other is unstable, or infinite at c = 0.
        reach = own.sum(axis=1, keepdims=True)
        square = 1 + el.scale(2 * b + el.scale(d2, reach) - 4 * c * past, reach)
        divisor = 1 + el.scale(b, reach) + el.sqrt(square)
        start = (
            2 * (past + reach) * el.reciprocal(el.pick(el.norm(divisor) < epsilon(), 1.0, divisor))
        )

        def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, y, _ = state
            by_y, residual = 2 * c * y - b, past + _times(own, f(y)) - y
            step = _eliminate(own, by_y, residual[:, None])[:, 0]
            # f is quadratic, so the next step would be about this, squared.
            left = el.norm(c * step * step) * reach**2 / (1 + el.norm(by_y) * reach**2)
            return count + 1, y + step, (left * weight**2 > tolerance**2 * el.norm(y)).any()

        first = (jnp.int32(0), start, jnp.ones_like(b, bool, ()))
        y = lax.while_loop(lambda state: state[2] & (state[0] < _NEWTON_STEPS), newton, first)[1]
        return y, f(y)

    # An early node counts for no more in the result than its t^α, the integral of 1.
    running, tolerance = integrals(mesh, alpha).running, 8 * epsilon()
    return _march(panel, running, b, running.sum(axis=2, keepdims=True))


def _solve_jvp(mesh: Mesh, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dy = I^α [f'(y) dy − y db + y² dc] + (∂I^α/∂α) f(y) dα, solved once for each that moves."""
    (alpha, b, c, _), y = primals, _solution(mesh, *primals)
    running, by_alpha = jax.jvp(
        lambda x: integrals(mesh, x).running, [alpha], [jnp.ones_like(alpha)]
    )
    moving = [i for i in range(3) if not isinstance(tangents[i], SymbolicZero)]
    sources = [(by_alpha, 1 + (c * y - b) * y), (running, -y), (running, y * y)]

    def panel(own: Array, past: Array, source: Array, by_y: Array) -> tuple[Array, Array]:
        slopes = _eliminate(own, by_y, past + source)
        return slopes, by_y[:, None] * slopes

    source = jnp.stack([_times(*sources[i]) for i in moving], axis=2)
    by_y = (2 * c * y - b).reshape(*running.shape[:2], -1)
    slopes = _march(panel, running, source[0, 0], source, by_y)
    changes = [slopes[:, k] * tangents[i] for k, i in enumerate(moving)]
    return y, sum(changes[1:], changes[0])


def _march(panel: Callable[..., Any], running: Array, like: Array, *by_panel: Array) -> Array:
    """A Volterra equation's solution, from `panel(its own weights, the integral of the past)`.

    That gives the solution and the integrand on one panel, each with a row `like` for each node.
    """
    panels, nodes, _ = running.shape

    def advance(integrand: Array, given: Any) -> tuple[Array, Array]:
        first, weights, *others = given
        own = lax.dynamic_slice_in_dim(weights, first, nodes, 1, allow_negative_indices=False)
        values, new = panel(own, _times(weights, integrand), *others)
        return lax.dynamic_update_slice_in_dim(integrand, new, first, 0), values

    zeros = jnp.zeros_like(like, shape=(panels * nodes, *like.shape))
    firsts = nodes * np.arange(panels, dtype=np.int32)
    return lax.scan(advance, zeros, (firsts, running, *by_panel))[1].reshape(zeros.shape)


def _eliminate(own: Array, by_y: Array, right: Array) -> Array:
    """x in (1 − own·diag(by_y)) x = right, for all frequencies, which lie along the last axis.

    Gauss and Jordan's steps across the frequencies are several times as fast as LAPACK on each. No
    pivot is small: the matrix lies between 1 and an integral's, which is nearly triangular.
    """
    size = len(own)
    identity = np.eye(size, dtype=own.dtype)[..., None]

    def entry(x: Array, k: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(x, k, axis, False, allow_negative_indices=False)

    def clear(k: Array, table: Array) -> Array:
        row = entry(table, k, 0)
        factors = entry(table, k, 1) * el.reciprocal(entry(row, k, 0))
        factors = el.scale(factors, (jnp.arange(size) != k)[:, None])
        return table - fusion_barrier(factors)[:, None] * fusion_barrier(row)

    table = jnp.concatenate([identity - el.scale(by_y, own[..., None]), right], axis=1)
    table = lax.fori_loop(0, size, clear, table)
    return table[:, size:] * el.reciprocal((table[:, :size] * identity).sum(axis=1, keepdims=True))


def _times(matrix: Array, z: Array) -> Array:
    """A real matrix times the first axis of a complex array."""
    parts = (dot(matrix, part.reshape(len(z), -1)) for part in (z.real, z.imag))
    return lax.complex(*parts).reshape(*matrix.shape[:-1], *z.shape[1:])


_solution = with_rule(_solve, _solve_jvp, static=1, symbolic_zeros=True)
