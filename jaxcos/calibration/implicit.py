"""Derivatives of a fit by its inputs, from the implicit function theorem.

The gradient g of the cost is 0 at the optimum. So when a change of the inputs changes g by dg, the
optimum moves by −H⁻¹ dg. H is the exact Hessian of the cost, since the Gauss–Newton matrix JᵀJ
would be wrong by a term of the size of the residuals. In the unconstrained coordinates an optimum
on a bound is stationary too, so such a parameter moves with its bound and needs no special case.
A held parameter does not depend on its coordinate, so it has no derivative, as if it were fixed.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcos.calibration.descent import SearchResult
from jaxcos.calibration.problem import Problem
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.linear import add_diagonal, dot, invert
from jaxcos.numerics.rules import with_custom_jvp

# This share of the Hessian's largest entry is added to its diagonal, or a few rounding errors if
# they are more. It keeps a parameter that the quotes do not determine from moving without limit,
# and is too small to bias the derivatives of the others.
_RIDGE = 1e-11


def _unchanged(_problem: Problem, found: SearchResult) -> SearchResult:
    return found


def _minimum_jvp(
    primals: tuple[Problem, SearchResult], tangents: tuple[Problem, SearchResult]
) -> tuple[SearchResult, SearchResult]:
    """The result of the search, and the tangents of its point and of the vols there."""
    found = with_derivatives(*primals)
    # A minimum depends on the problem, and not on how the search came to it.
    problem, _ = primals
    d_problem, _ = tangents
    inputs, tree = jax.tree.flatten(problem)
    # Only the leaves that have a tangent are differentiated. They are keyed by their index.
    d_varied = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(d_problem))
        if not isinstance(tangent, SymbolicZero)
    }
    varied = {index: inputs[index] for index in d_varied}

    def gradient_and_vols(point: Array, varied: dict[int, Array]) -> tuple[Array, Array]:
        problem = jax.tree.unflatten(tree, [varied.get(i, leaf) for i, leaf in enumerate(inputs)])
        low, high = problem.space.box()
        coordinates = found.coordinates._replace(low=low, high=high)

        def cost(point: Array) -> tuple[Array, Array]:
            value, vols = problem.cost_and_vols(coordinates.values(point))
            return value, jnp.where(problem.targets.is_quote, vols, 0)

        return jax.jacfwd(cost, has_aux=True)(point)

    point = found.best.point
    # One linearisation gives both H and dg, so the pricer's second derivatives are compiled once.
    _, linearised = jax.linearize(gradient_and_vols, point, varied)
    unchanged = jax.tree.map(jnp.zeros_like, varied)
    # Built from `point`, the identity matrix varies between devices as `point` does in `shard_map`.
    square = jnp.zeros_like(point, shape=(point.size, point.size))
    identity = add_diagonal(square, jnp.ones_like(point))
    hessian, vols_by_point = jax.vmap(lambda direction: linearised(direction, unchanged))(identity)
    d_gradient, d_vols = linearised(jnp.zeros_like(point), d_varied)

    ridge = max(_RIDGE, 4 * epsilon()) * jnp.abs(hessian).max()
    inverse, _ = invert(add_diagonal(0.5 * (hessian + hessian.T), ridge))
    d_point = -dot(inverse, d_gradient)
    zeros = zero_from_primal(found, symbolic_zeros=True)
    d_best = zeros.best._replace(point=d_point, vols=d_vols + dot(d_point, vols_by_point))
    return found, zeros._replace(best=d_best)


#: A minimum of the problem, with derivatives by that problem for its point and the vols there.
with_derivatives = with_custom_jvp(_unchanged, _minimum_jvp, symbolic_zeros=True)
