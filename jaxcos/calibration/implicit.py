"""Derivatives of a fit by its inputs, from the implicit function theorem.

The gradient g of the cost is 0 at the optimum, so the optimum moves by −H⁻¹ dg. H is the exact
Hessian, as JᵀJ would be wrong by the size of the residuals. In the coordinates an optimum
on a bound is stationary too, so such a parameter stays with its bound and needs no special case.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.search import Solution, search
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.linear import add_diagonal, dot, invert
from jaxcos.numerics.rules import with_custom_jvp


def _solve_jvp(optimizer: Any, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution = solve(optimizer, *primals)
    inputs, tree = jax.tree.flatten(primals[0])
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: t for i, t in changes.items() if not isinstance(t, SymbolicZero)}

    def stationarity(point: Array, moving: dict[int, Array]) -> tuple[Array, Array]:
        problem = jax.tree.unflatten(tree, [moving.get(i, leaf) for i, leaf in enumerate(inputs)])
        low, high = problem.space.box()
        coordinates = Coordinates(low, high, solution.scale)

        def cost(point: Array) -> tuple[Array, Array]:
            errors, vols = problem.errors(coordinates.values(point))
            return 0.5 * dot(errors, errors), jnp.where(problem.targets.real, vols, 0)

        return jax.jacfwd(cost, has_aux=True)(point)

    point, moving = solution.best.point, {i: inputs[i] for i in changes}
    # One linearisation serves both uses, so the pricer's second derivatives are compiled once.
    _, linear = jax.linearize(stationarity, point, moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    basis = add_diagonal(jnp.zeros_like(point, shape=2 * point.shape), jnp.ones_like(point))
    hessian, vols_by_point = jax.vmap(lambda direction: linear(direction, still))(basis)
    d_gradient, d_vols = linear(jnp.zeros_like(point), changes)

    # The ridge keeps a parameter that the quotes do not determine from moving without limit.
    ridge = max(1e-11, 4 * epsilon()) * jnp.abs(hessian).max()
    d_point = -dot(invert(add_diagonal(0.5 * (hessian + hessian.T), ridge))[0], d_gradient)
    zeros = zero_from_primal(solution, symbolic_zeros=True)
    moved = zeros.best._replace(point=d_point, vols=d_vols + dot(d_point, vols_by_point))
    return solution, zeros._replace(best=moved)


#: `search`, with derivatives for the point that it finds and the vols there.
solve = with_custom_jvp(search, _solve_jvp, static=1, symbolic_zeros=True)
