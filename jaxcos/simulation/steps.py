"""How many steps a square-root variance takes."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import Parameter
from jaxcos.models.square_root import Piece
from jaxcos.numerics.arrays import stop_gradient

# The default is the largest of these numbers of steps. They are empirical, and
# `tests/simulation/test_bias.py` computes the bias that they leave.
_UNTIL_ANY_TIME = 24.0  # From today to each time of the paths.
_PER_REVERSION = 8.0  # In a time of 1/κ.
_PER_SIGMA = 28.0  # In a time of 1/σ.
# Beyond this variance, `_UNTIL_ANY_TIME` and `_PER_REVERSION` grow with its fourth root. That is
# because the bias grows with the volatility, and falls with the square of the number of steps.
_ORDINARY_VARIANCE = 0.1
# Far from Feller's condition, the law at a time t has a peak as narrow as w/σ, where w = v0 + κθt.
# Steps of length Δ bias a price there by about 0.008·σ²Δ^(3/2)/√w. So a year takes this many steps,
# times the cube root of σ⁴/w.
_FOR_THE_PEAK = 28.0
# A smaller w counts as this, which keeps that number finite.
_MIN_PEAK_VARIANCE = 1e-3
# With a leverage ρ > 0, a step's return has a finite mean only if it is short against 1/ρσ. This
# many steps in that time give it a finite variance too.
_PER_LEVERAGE = 12.0
# This bounds the work for absurd parameters. It is a step every half hour.
_MAX_STEPS_A_YEAR = 2.0**14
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
    needs = [1.0, *(_PER_LEVERAGE * leverage * piece.sigma for leverage in leverages)]
    if steps is None:
        level = jnp.maximum(jnp.maximum(v0, piece.theta) / _ORDINARY_VARIANCE, 1) ** 0.25
        peak_variance = jnp.maximum(v0 + piece.kappa * piece.theta * end, _MIN_PEAK_VARIANCE)
        needs += [
            level * _UNTIL_ANY_TIME / end,
            level * _PER_REVERSION * piece.kappa,
            _PER_SIGMA * piece.sigma,
            _FOR_THE_PEAK * jnp.cbrt(piece.sigma**4 / peak_variance),
        ]
    # Rounding up to a power of √2 keeps the count, and so the random numbers, the same under most
    # small changes of a parameter.
    rounded = 2 ** (0.5 * jnp.ceil(2 * jnp.log2(jnp.array(needs).max()) - _SLACK))
    a_year = jnp.maximum(jnp.minimum(rounded, _MAX_STEPS_A_YEAR), steps or 1)
    count = jnp.fmax(jnp.ceil(a_year * piece.duration - _SLACK), 1)
    return jnp.where(piece.duration > 0, count, 0).astype("int32")
