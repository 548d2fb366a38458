"""What all series share: the step to out-of-the-money values, and the sum of their errors.

Here z = ln(K/F) is the log-strike, and [a, b] is the range of y = ln(F_T/F_0) that a series covers.
"""

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.base import Settings
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.methods.tails import Truncation
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.fusion import computed_once

#: The allowance for rounding in a series, in machine epsilons of the payoff's unit. It is an
#: empirical figure. A larger one would put the tightest tolerances out of reach.
ROUNDING_EPSILONS = 8


def out_of_the_money(phi: Phi, payoff: Payoff, value: Array, a: Array, b: Array, z: Array) -> Array:
    """`value` less its intrinsic part where z ≥ 0.

    Outside the range an option has only its intrinsic value, as in Le Floc'h (2020), so the result
    is 0 there. It is also 0 where z is NaN.
    """
    intrinsic = payoff.intrinsic(phi, z)
    values = jnp.where((a < z) & (z < b), value - jnp.where(z >= 0, intrinsic, 0), 0)
    # The values are stored, or the test of convergence would compute them a second time.
    return computed_once(values)


def with_errors(
    payoff: Payoff,
    settings: Settings,
    columns: Array,
    truncation: Truncation,
    remainder: Array,
    strip: Strip,
    terms: Array,
    z: Array,
) -> Solution:
    """The out-of-the-money values in `columns`, with their errors and whether they have converged.

    `truncation` must leave at most `settings.budget` in each tail. `remainder` bounds the terms
    left out at each maturity, in the payoff's unit.
    """
    inside = (truncation.a < z) & (z < truncation.b)
    unit = payoff.unit(z, columns[0])
    rounding = ROUNDING_EPSILONS * epsilon() * unit
    if payoff.decay == 0:
        # A density's rounding error follows its peak, which the highest frequency bounds.
        rounding = jnp.maximum(rounding, jnp.where(inside, epsilon() * truncation.frequency, 0))
    has_range = jnp.isfinite(truncation.a + truncation.b)
    range_error = jnp.where(has_range, 2 * settings.budget * unit, jnp.inf)
    # The errors of φ count outside the range too, since the range was chosen from the same φ.
    per_unit = jnp.where(inside, remainder, 0) + strip.noise + strip.cf_error
    series_error = per_unit * unit + rounding
    allowed = settings.allowed(unit, columns[0])
    converged = jnp.isfinite(columns[0]) & (range_error + series_error <= allowed)
    terms = jnp.broadcast_to(terms, z.shape).astype("int32")
    return Solution(columns, jnp.zeros_like(z), range_error, series_error, terms, converged)
