"""The derivatives of a root, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxcos.engine.derivatives.partials import of_moving
from jaxcos.numerics.arrays import on_host
from jaxcos.numerics.rules import moving_leaves, with_custom_jvp
from jaxcos.numerics.types import FloatArray, PyTree

#: From the inputs to an array of roots, and to a pytree that has no derivative.
Search = Callable[[PyTree], tuple[FloatArray, PyTree]]


def with_implicit_derivatives(search: Search, residual: Callable[[Array, PyTree], Array]) -> Search:
    """`search`, differentiated through its equation `residual(root, inputs) = 0`.

    Each root has its own equation. Where the residual's slope in the root is not positive, the
    root's derivatives are 0. The caller must see that this holds for a root that is NaN, which then
    spoils no other root's derivatives. NumPy inputs stay in NumPy.
    """

    def search_jvp(primals: tuple[PyTree], tangents: PyTree) -> tuple[PyTree, PyTree]:
        root, details = traced_search(*primals)
        leaves, tree = jax.tree.flatten(primals[0])
        moving = moving_leaves(tangents)

        def of_root_and_inputs(root: Array, inputs: dict[int, Array]) -> Array:
            def of_leaves(values: list[Array]) -> Array:
                return residual(root, jax.tree.unflatten(tree, values))

            return of_moving(of_leaves, leaves)(inputs)

        # One linearisation serves both uses, so the residual's derivatives are compiled once.
        _, linear = jax.linearize(of_root_and_inputs, root, {i: leaves[i] for i in moving})
        slope = linear(jnp.ones_like(root), {i: jnp.zeros_like(leaves[i]) for i in moving})
        inverse = jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1), 0)
        change = -inverse * linear(jnp.zeros_like(root), moving)
        return (root, details), (change, zero_from_primal(details, symbolic_zeros=True))

    traced_search = with_custom_jvp(search, search_jvp, symbolic_zeros=True)
    return lambda inputs: search(inputs) if on_host(inputs) else traced_search(inputs)
