"""What all series share: the step to out-of-the-money values, and the verdict on their errors."""

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.base import Settings
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.methods.tails import Truncation
from jaxcos.numerics.arrays import epsilon


def out_of_the_money(phi: Phi, payoff: Payoff, put: Array, a: Array, b: Array, z: Array) -> Array:
    """Take the intrinsic value off puts. Outside the range it is all there is, as in the paper."""
    if payoff.growth:
        intrinsic = phi.at_zero * jnp.expm1(z) + (phi.at_zero - phi.at_minus_i)
    else:
        intrinsic = 0.0 if payoff.is_density else phi.at_zero
    return jnp.where((a < z) & (z < b), put - jnp.where(z >= 0, intrinsic, 0), 0)


def judged(
    payoff: Payoff,
    settings: Settings,
    columns: Array,
    cut: Truncation,
    remainder: Array,
    strip: Strip,
    terms: Array,
    z: Array,
) -> Solution:
    """The estimate from a sum on `cut`, given a bound for each row on the terms left out.

    What is wrong with φ counts outside the range too, since the range came from the same φ.
    """
    inside, unit = (cut.a < z) & (z < cut.b), payoff.unit(z, columns[0])
    rounding = 8 * epsilon() * unit
    if payoff.is_density:
        # A density's rounding follows its peak, which the highest frequency bounds.
        rounding = jnp.maximum(rounding, jnp.where(inside, epsilon() * cut.frequency, 0))
    range_error = jnp.where(jnp.isfinite(cut.a + cut.b), 2 * settings.budget * unit, jnp.inf)
    series_error = (
        jnp.where(inside, remainder, 0) + strip.noise + strip.cf_error
    ) * unit + rounding
    allowed = settings.allowed(unit, columns[0])
    converged = jnp.isfinite(columns[0]) & (range_error + series_error <= allowed)
    terms = jnp.broadcast_to(terms, z.shape).astype("int32")
    return Solution(columns, jnp.zeros_like(z), range_error, series_error, terms, converged)
