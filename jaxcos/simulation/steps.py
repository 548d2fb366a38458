"""How many steps a square-root variance takes."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import Parameter
from jaxcos.models.square_root import Piece
from jaxcos.numerics.arrays import stop_gradient

# The default is the largest of these numbers of steps. They are empirical, and
# `benchmarks/simulation.py` measures the bias that they leave.
_UNTIL_ANY_TIME = 12.0  # From today to each time of the paths.
_PER_REVERSION = 4.0  # In a time of 1/κ.
_PER_UNIT_OF_SIGMA = 16.0  # In a time of 1/σ.
# With a leverage ρ > 0, a step's return has a finite mean only if it is short against 1/ρσ. This
# many steps in that time give it a finite variance too.
_PER_UNIT_OF_LEVERAGE = 12.0
# This bounds the work for absurd parameters. It is a step every half hour.
_MOST_A_YEAR = 2.0**14
# A period takes no further step for the sake of this fraction of one, which may be rounding.
_SLACK = 0.01


def count_steps(
    steps: int | None, piece: Piece, v0: Parameter, leverages: Sequence[Parameter], end: Array
) -> Array:
    """The number of equal steps in a piece of time, within a period that has this `end`.

    `steps` is the least number a year, or None for the default. A leverage is the correlation of
    an asset with the variance, times the asset's volatility per unit of √v.
    """
    piece, v0, leverages, end = stop_gradient((piece, v0, leverages, end))
    needs = [_PER_UNIT_OF_LEVERAGE * leverage * piece.sigma for leverage in leverages]
    if steps is None:
        needs += [_PER_REVERSION * piece.kappa, _PER_UNIT_OF_SIGMA * piece.sigma]
    # Rounding up to a power of two keeps the count, and so the random numbers, the same under
    # most small changes of a parameter.
    needed = jnp.array([1.0, *needs]).max()
    a_year = jnp.minimum(2 ** jnp.ceil(jnp.log2(needed) - _SLACK), _MOST_A_YEAR)
    a_year = jnp.maximum(a_year, _UNTIL_ANY_TIME / end if steps is None else steps)
    count = jnp.fmax(jnp.ceil(a_year * piece.duration - _SLACK), 1)
    return jnp.where(piece.duration > 0, count, 0).astype("int32")
