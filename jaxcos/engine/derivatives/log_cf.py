"""A model's `log_cf`, with a derivative that is cheap to transpose."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxcos.engine.batch import traced_log_cf
from jaxcos.engine.derivatives.partials import of_moving
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.rules import moving_leaves
from jaxcos.numerics.types import FloatArray, PyTree


@jax.custom_jvp
def log_cf_by_jacobian(model: Model, u: Array, time: FloatArray) -> Array:
    """`model.log_cf`, whose tangent is its Jacobian from forward mode times the inputs' tangents.

    Transposing the formula of φ itself would make hundreds of kernels to compile.
    """
    return traced_log_cf(model, u, time)


@partial(log_cf_by_jacobian.defjvp, symbolic_zeros=True)
@standard_promotion
def _log_cf_jvp(primals: tuple[Model, Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    (model, u, time), (of_model, of_u, of_time) = primals, tangents
    leaves, tree = jax.tree.flatten((model, time))
    moving = moving_leaves((of_model, of_time))

    def of_leaves(leaves: list[Array]) -> Array:
        model, time = jax.tree.unflatten(tree, leaves)
        return traced_log_cf(model, u, time)

    value = log_cf_by_jacobian(model, u, time)
    change = jnp.zeros_like(value)
    if moving:
        point, unravel = ravel_pytree({i: leaves[i] for i in moving})
        jacobian = jax.jacfwd(lambda point: of_moving(of_leaves, leaves)(unravel(point)))(point)
        change += (jacobian * ravel_pytree(moving)[0]).sum(axis=-1)
    if not isinstance(of_u, SymbolicZero):
        # φ is analytic and elementwise in u, so one direction gives every element's derivative.
        by_u = jax.jvp(lambda u: traced_log_cf(model, u, time), (u,), (jnp.ones_like(u),))[1]
        change += by_u * of_u
    return value, change
