"""Derivatives of every mode and order for an elementwise loop, from forward mode alone.

Reverse mode stores the state of each iteration of a loop, and cannot pass through a loop whose
length depends on values. Forward mode has neither fault. If each element of the results depends
only on scalars and on the same element of the arrays, one forward pass for each argument gives the
whole Jacobian. The tangent is then a linear map of those slopes, which JAX can transpose.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxcos.numerics.arrays import Function
from jaxcos.numerics.primitives import restrict
from jaxcos.numerics.rules import moving_leaves, with_custom_jvp
from jaxcos.numerics.types import PyTree


def in_forward_mode(function: Function) -> Function:
    """Make JAX differentiate the elementwise `function` in forward mode, whatever the mode outside.

    Its arguments are pytrees of scalars and of arrays in one shape. Its results have that shape.
    """
    return cast(Function, functools.wraps(function)(lambda *arguments: _call(function, arguments)))


class _WithSlopes(NamedTuple):
    """A function's results, and their slopes by the leaves of its arguments at these positions."""

    function: Callable[..., PyTree]
    positions: tuple[int, ...]

    def __call__(self, *arguments: PyTree) -> tuple[PyTree, list[PyTree]]:
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(*leaves: jax.Array) -> PyTree:
            return self.function(*jax.tree.unflatten(structure, leaves))

        restricted, point = restrict(of_leaves, leaves, self.positions)

        def along(direction: jax.Array) -> PyTree:
            tangents = [jnp.zeros_like(x) + direction[i] for i, x in enumerate(point)]
            return jax.jvp(restricted, point, tangents)

        results, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))
        return results, [jax.tree.map(lambda x, i=i: x[i], slopes) for i in range(len(point))]


def _apply(function: Callable[..., PyTree], arguments: PyTree) -> PyTree:
    return function(*arguments)


def _apply_jvp(
    function: Callable[..., PyTree], primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[PyTree, PyTree]:
    moving = moving_leaves(tangents)
    results, slopes = _call(_WithSlopes(function, tuple(moving)), *primals)

    def change(*by_leaf: jax.Array) -> jax.Array:
        first, *others = map(jnp.multiply, by_leaf, moving.values())
        return sum(others, first)

    return results, jax.tree.map(change, *slopes)


_call = with_custom_jvp(_apply, _apply_jvp, static=1, symbolic_zeros=True)
