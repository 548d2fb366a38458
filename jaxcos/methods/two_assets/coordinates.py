"""The two uncorrelated coordinates in which the series expands a component's density.

With each amount taken per unit of its forward, they are t = ln(B/C) and z = ln(C/A) − βt. β is the
slope of the regression of ln(C/A) on t. A distribution that is concentrated near a line, as at a
correlation near ±1, then lies along an axis, and a thin rectangle holds it.

u and v are the frequencies of t and z. An axis of length 2 holds t first and z second.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods.two_assets.boundary import ExerciseBoundary
from jaxcos.methods.two_assets.component import Combination, ComponentTask
from jaxcos.numerics.types import FloatArray

#: The places of t and z along an axis of length 2.
T_AXIS, Z_AXIS = 0, 1


def cf_arguments(
    task: ComponentTask, beta: FloatArray, u: FloatArray, v: FloatArray
) -> tuple[Array, Array]:
    """The two arguments at which the model's φ is E[exp(iut + ivz)], with A as the numeraire."""

    def argument(a: Array, b: Array, c: Array) -> Array:
        """The argument for one asset. a, b and c are 1 for that asset, and otherwise 0."""
        # A C that is absent may have any distribution. Giving it that of B makes t constant.
        c = jnp.where(task.combination == Combination.B_ALONE, b, c)
        real = u * (b - c) + v * (c - a - beta * (b - c))
        # The change of numeraire multiplies the density by A, which shifts A's argument by −i.
        return lax.complex(real, jnp.zeros_like(real) - a)

    first = argument(*task.as_abc(cash=0.0, first_asset=1.0, second_asset=0.0))
    second = argument(*task.as_abc(cash=0.0, first_asset=0.0, second_asset=1.0))
    return first, second


def exercise_boundary(task: ComponentTask, beta: Array) -> ExerciseBoundary:
    """The function h for which the component pays A·(1 − exp(z + h(t)))⁺."""
    a, b, c = task.amounts
    return ExerciseBoundary(
        b=b / a,
        c=c / a,
        slope_b=1 + beta,
        slope_c=beta,
        offset_b=0.0,
        offset_c=0.0,
        combination=task.combination,
    )
