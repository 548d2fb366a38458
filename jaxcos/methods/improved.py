"""The improved COS formula of Le Floc'h (2020, arXiv:2005.13248), section 4.

    P(z) = ½ φ(0) V₀(z) + Σ Re(φ(ηₖ) e^(−iηₖa)) Vₖ(z),   k = 1 … N − 1,   ηₖ = kπ/(b − a).

Here φ is the characteristic function of y = ln(F_T/F_0), [a, b] is the range of y, z = ln(K/F), and
θₖ = ηₖ(z − a). The payoff coefficients Vₖ are relative to the forward. Each formula takes a, b and
N for each maturity, and returns P as a function of z, on a unit forward and for a < z < b.
`summation` takes the coefficients of cos θₖ and sin θₖ, and gives their sum at z and at z = a.
"""

from collections.abc import Callable
from math import pi

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.numerics.elementary import real_expm1
from jaxcos.numerics.fusion import computed_once
from jaxcos.numerics.trigonometric import Summation

Formula = Callable[[Array], Array]


def put(phi: Phi, a: Array, b: Array, N: Array, summation: Summation) -> Formula:
    """The put: Vₖ = 2/(b − a) · [(eᵃ − eᶻ cos θₖ − ηₖeᶻ sin θₖ)/(1 + ηₖ²) + eᶻ sin θₖ/ηₖ]."""

    def of_cos_and_sin(k: Array, phi: Phi, a: Array, b: Array) -> tuple[Array, Array]:
        eta = jnp.maximum(k, 1) * (pi / (b - a))
        weight = computed_once((k > 0) * phi(eta, origin=a).real * (1 / (eta * (1 + eta**2))))
        return -eta * weight, weight

    series = summation(of_cos_and_sin, N, by_row=(phi, a, b))

    def price(z: Array) -> Array:
        at_z, at_a = series(pi * (z - a) / (b - a))
        V_0 = 2 * jnp.exp(z) * (real_expm1(a - z) + z - a) / (b - a)
        return phi.at_zero * V_0 / 2 + 2 * (jnp.exp(z) * at_z - jnp.exp(a) * at_a) / (b - a)

    return price


def digital(phi: Phi, a: Array, b: Array, N: Array, summation: Summation) -> Formula:
    """The probability that y < z: Vₖ = 2/(b − a) · sin θₖ/ηₖ."""

    def of_cos_and_sin(k: Array, phi: Phi, a: Array, b: Array) -> tuple[float, Array]:
        eta = jnp.maximum(k, 1) * (pi / (b - a))
        return 0.0, computed_once((k > 0) * phi(eta, origin=a).real * (1 / eta))

    series = summation(of_cos_and_sin, N, by_row=(phi, a, b))

    def probability(z: Array) -> Array:
        first_term = phi.at_zero * (z - a)
        at_z, _ = series(pi * (z - a) / (b - a))
        return (first_term + 2 * at_z) / (b - a)

    return probability


def density(phi: Phi, a: Array, b: Array, N: Array, summation: Summation) -> Formula:
    """The density of y at z: Vₖ = 2/(b − a) · cos θₖ."""

    def of_cos_and_sin(k: Array, phi: Phi, a: Array, b: Array) -> tuple[Array, float]:
        eta = jnp.maximum(k, 1) * (pi / (b - a))
        return computed_once((k > 0) * phi(eta, origin=a).real), 0.0

    series = summation(of_cos_and_sin, N, by_row=(phi, a, b))

    def value(z: Array) -> Array:
        at_z, _ = series(pi * (z - a) / (b - a))
        return (phi.at_zero + 2 * at_z) / (b - a)

    return value
