"""The two compiler hints that solvers may use, which keep XLA from repeating costly work.

They change no value. A caller says only what is to be computed once. How XLA is made to do that is
in `hints.py`, whose functions no other layer may import.
"""

from collections.abc import Callable

import jax
from jax import Array

from jaxcos.numerics.hints import fusion_barrier


@jax.custom_jvp
def computed_once(x: Array) -> Array:
    """`x`, which like each of its derivatives is not computed again by the kernels that read it.

    Its rule cannot be transposed, so it is only for code that is differentiated in forward mode.
    """
    return fusion_barrier(x)


computed_once.defjvp(lambda x, change: (computed_once(*x), computed_once(*change)))


def evaluate_once(function: Callable[[Array], Array], points: Array) -> Array:
    """Return `function(points)`, computed once. XLA would repeat it in each reduction over it."""
    return fusion_barrier(function(points))
