"""Derivatives of every order and mode, for a function whose loops have no fixed length."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcos.numerics.hints import fusion_barrier
from jaxcos.numerics.rules import with_rule

Function = Callable[[Any, Any], Any]


@functools.cache
def in_forward_mode(function: Function, known: Function | None = None) -> Function:
    """`function(constants, inputs)`, differentiated through its Jacobian by the inputs that move.

    Reverse mode cannot run such a loop backwards, but it can transpose that matrix. `known` stands
    in for `function` where only its value is wanted.
    """

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        changes = jax.tree.leaves(tangents[1])
        moving = tuple(i for i, t in enumerate(changes) if not isinstance(t, SymbolicZero))
        value, jacobian = in_forward_mode(_with_jacobian(function, moving))(*primals)
        change = jnp.concatenate([jnp.ravel(changes[i]) for i in moving])
        if known is not None:
            value = ruled(*primals)
        return value, jax.tree.map(lambda slopes: (slopes * change).sum(-1), jacobian)

    ruled = with_rule(known or function, rule, symbolic_zeros=True)
    return ruled


@jax.custom_jvp
def computed_once(x: Array) -> Array:
    """`x`, which like each of its derivatives is not computed again by those that read it.

    Its rule cannot be transposed, so it belongs inside `in_forward_mode`.
    """
    return fusion_barrier(x)


computed_once.defjvp(lambda x, change: (computed_once(*x), computed_once(*change)))


def unravel(vector: Array, like: list[Any]) -> list[Array]:
    """`vector`, cut into arrays with the shapes of those in `like`."""
    arrays, start = [], 0
    for leaf in like:
        arrays.append(vector[start : start + jnp.size(leaf)].reshape(jnp.shape(leaf)))
        start += jnp.size(leaf)
    return arrays


@functools.cache
def _with_jacobian(function: Function, moving: tuple[int, ...]) -> Function:
    def with_jacobian(constants: Any, inputs: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(inputs)
        chosen = [leaves[i] for i in moving]

        def of_vector(vector: Array) -> tuple[Any, Any]:
            moved = dict(enumerate(leaves)) | dict(
                zip(moving, unravel(vector, chosen), strict=True)
            )
            value = function(constants, jax.tree.unflatten(tree, moved.values()))
            return value, value

        vector = jnp.concatenate([jnp.ravel(leaf) for leaf in chosen])
        return jax.jacfwd(of_vector, has_aux=True)(vector)[::-1]

    return with_jacobian
