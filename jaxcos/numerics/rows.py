"""A costly function of one maturity, applied to a row of points for each of several."""

from collections.abc import Callable

import jax
from jax import Array

from jaxcos.numerics.hints import fusion_barrier


def by_row(function: Callable[[Array, Array], Array], points: Array, maturity: Array) -> Array:
    """`function(vector, maturity)` for each maturity and all the points along the first axis."""
    return jax.vmap(function)(points.reshape(len(points), -1), maturity).reshape(points.shape)


@jax.custom_jvp
def computed_once(x: Array) -> Array:
    """`x`, which like each of its derivatives is not computed again by the kernels that read it.

    Its rule cannot be transposed, so it is only for code that is differentiated in forward mode.
    """
    return fusion_barrier(x)


computed_once.defjvp(lambda x, change: (computed_once(*x), computed_once(*change)))


def sampled(function: Callable[[Array], Array], points: Array) -> Array:
    """`function(points)`, computed once however many reductions then read it."""
    return fusion_barrier(function(points))
