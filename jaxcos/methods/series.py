"""The two cosine formulas on a given range and number of terms, and what all series share."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcos import elementary as el
from jaxcos.methods.base import Accuracy, Estimate, epsilon
from jaxcos.methods.horner import trigonometric_sum
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.tails import Truncation


def improved_sum(
    integrand: Integrand, maturity: Array, a: Array, b: Array, terms: Array, z: Array
) -> Array:
    """Le Floc'h's formula, whose payoff coefficients are relative to the forward.

    With η = kπ/(b − a) and p = iη, V_k is 2/(b − a) times Re[(e^z e^(p(z − a)) − e^a)/(p(p + 1))].
    """
    payoff, spacing = integrand.payoff, math.pi / (b - a)[:, None]

    def coefficients(k: Array, trip: Array) -> Array:
        p = el.times_i(k[None] * spacing)
        transform = payoff.transform(jnp.where(k[None] > 0, p, 1))
        weight = el.scale(
            transform, jnp.where(k[None] > 0, el.in_loop(spacing, trip) * (2 / math.pi), 0)
        )
        series = el.scale(weight[None], shifted_cf(integrand, maturity, a, p, trip).real)
        return integrand.by_strike(series, payoff.growth + p)

    orders, x = integrand.strike_orders(3), (z - a[:, None])[None]
    total, at_a = trigonometric_sum(coefficients, terms, x[0] * spacing, len(orders))
    if payoff.growth:
        first = jnp.where(orders == 0, x + jnp.expm1(-x), x + (orders - 1.0))
        total += jnp.where(integrand.plain(3), first * spacing[None] / math.pi, 0)
        put = jnp.exp(z)[None] * total - jnp.where(orders == 0, jnp.exp(a)[None, :, None] * at_a, 0)
    else:
        first = jnp.where(orders == 0, x, jnp.where(orders == 1, 1.0, 0.0))
        put = total + jnp.where(integrand.plain(3), first * spacing[None] / math.pi, 0)
    return out_of_the_money(integrand, put, a, b, z)


def classic_sum(
    integrand: Integrand, maturity: Array, a: Array, b: Array, terms: Array, z: Array
) -> Array:
    """Fang and Oosterlee's formula, whose payoff coefficients are relative to the strike."""
    payoff, width, start = integrand.payoff, (b - a)[:, None], a[:, None]

    def coefficients(k: Array, trip: Array) -> Array:
        p = el.times_i(k[None] * (math.pi / width))
        ends = el.exp(-p * start) - payoff.growth * jnp.exp(start)
        later = (ends * payoff.transform(jnp.where(k[None] > 0, p, 1))).real
        first = jnp.expm1(start) - start if payoff.growth else -start
        weight = jnp.where(k[None] > 0, 2 * later, first) / width
        series = el.scale(shifted_cf(integrand, maturity, a, p, trip), weight[None])
        return integrand.by_strike(series, payoff.growth - p)

    columns = len(integrand.plain(1))
    total, _ = trigonometric_sum(coefficients, terms, z * (-math.pi / width), columns)
    return out_of_the_money(integrand, jnp.exp(payoff.growth * z)[None] * total, a, b, z)


def inside(a: Array, b: Array, z: Array) -> Array:
    return (z > a[:, None]) & (z < b[:, None])


def out_of_the_money(integrand: Integrand, put: Array, a: Array, b: Array, z: Array) -> Array:
    """Take the intrinsic value off puts. Outside the range it is all there is, as in the paper."""
    undifferentiated = integrand.strike_orders(3) == 0
    if integrand.payoff.growth:
        intrinsic = jnp.where(undifferentiated, jnp.expm1(z)[None], jnp.exp(z)[None])
    else:
        intrinsic = jnp.where(undifferentiated, 1.0, 0.0)
    value = put - jnp.where(integrand.plain(3) & (z >= 0)[None], intrinsic, 0)
    return jnp.where(inside(a, b, z)[None], value, 0)


def judged(
    integrand: Integrand,
    accuracy: Accuracy,
    columns: Array,
    cut: Truncation,
    remainder: Array,
    noise: Array,
    terms: Array,
    z: Array,
) -> Estimate:
    """The estimate from a sum on `cut`, given a bound for each row on the terms left out.

    `noise` counts outside the range too, since the range came from the same φ.
    """
    within, unit = inside(cut.a, cut.b, z), integrand.payoff.unit(z, columns[0])
    rounding = 8 * epsilon() * unit
    if integrand.payoff.order:
        # A density's rounding follows its peak, which the highest frequency bounds.
        rounding = jnp.maximum(rounding, jnp.where(within, epsilon() * cut.frequency[:, None], 0))
    range_error = jnp.where(
        jnp.isfinite(cut.a + cut.b)[:, None], 2 * accuracy.budget * unit, jnp.inf
    )
    series_error = (jnp.where(within, remainder[:, None], 0) + noise[:, None]) * unit + rounding
    allowed = accuracy.allowed(unit, columns[0])
    converged = jnp.isfinite(columns[0]) & (range_error + series_error <= allowed)
    terms = jnp.broadcast_to(terms[:, None], z.shape).astype("int32")
    return Estimate(columns, jnp.zeros_like(z), range_error, series_error, terms, converged)


def shifted_cf(integrand: Integrand, maturity: Array, a: Array, p: Array, trip: Array) -> Array:
    """The columns of φ(η) e^(−iηa), for p = iη."""
    return integrand.columns(p, maturity, el.times_i(-p.imag * a[:, None]), trip)[0]
