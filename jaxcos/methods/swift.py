"""The Shannon-wavelet method of Ortiz-Gracia and Oosterlee (2016)."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods import tails
from jaxcos.methods.base import DEFAULT_TOL, Method, Settings, checked_tol
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.improved import Formula
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.series import judged, out_of_the_money
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.numerics import elementary as el
from jaxcos.numerics.trigonometric import Summation

MAX_TERMS = 1 << 15


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SWIFT(Method):
    """Shannon wavelets, with payoff coefficients relative to the forward.

    The scale and the range are chosen for an error of at most `tol` × discount × max(F, K). It has
    no contour to fall back on: past 32,768 terms it reports that it has not converged.
    """

    tol: float = DEFAULT_TOL

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checked_tol(self.tol))

    @property
    def longest(self) -> int:
        return MAX_TERMS

    def coefficients_like(self, payoff: Payoff) -> Payoff:
        # The payoff is cut off at a, so a put's coefficients fall like a digital's.
        return payoff._replace(growth=0)

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        # The left tail counts twice: it is lost, and its image comes back with the opposite sign.
        stepped = self.coefficients_like(payoff)
        a, b, frequency = cut = tails.truncate(
            phi, stepped, strip, settings.budget / 2, 2 * MAX_TERMS
        )
        wanted = jnp.ceil(jnp.log2(frequency / math.pi))
        scale = jnp.minimum(wanted, jnp.floor(jnp.log2(2 * MAX_TERMS / (b - a))))
        terms = jnp.nan_to_num(jnp.ceil(0.5 * (b - a) * 2**scale))
        period = 2 * terms / 2**scale
        formula = wavelet_sum(phi, payoff, a, period, terms, summation)
        remainder = tails.series_error(phi, stepped, 2 * math.pi / period, terms)

        def estimate(z: Array) -> Solution:
            columns = out_of_the_money(phi, payoff, formula(z), a, b, z)
            return judged(payoff, settings, columns, cut, remainder, strip, terms, z)

        return estimate


def wavelet_sum(
    phi: Phi, payoff: Payoff, a: Array, period: Array, terms: Array, summation: Summation
) -> Formula:
    """Σ c_k V_k(z) over the 2J wavelets of scale m that cover [a, a + 2J/2^m], with J = `terms`.

    Vieta's formula writes each sinc as J cosines, which makes both c_k and V_k discrete Fourier
    transforms over the frequencies (j + 1/2)π2^m/J. By Parseval's identity their product sums
    to a sum over those frequencies, so neither transform has to be carried out.
    """
    spacing = 2 * math.pi / period

    def of_cos_and_sin(j: Array) -> tuple[Array, Array]:
        u = (j + 0.5) * spacing
        p = el.times_i(u)
        term = phi(u, origin=a).conj() * el.scale(payoff.transform(p), spacing / math.pi)
        # The second series is for the payoff's step at a.
        both = jnp.stack([term, term * (1 + p) if payoff.growth else term])
        return both.real, -both.imag

    series = summation(of_cos_and_sin, terms, midpoints=True)

    def value(z: Array) -> Array:
        (at_z, _), (at_a, step) = series((z - a) * spacing)
        if payoff.growth:
            return jnp.exp(z) * (at_z - step) + jnp.exp(a) * (step - at_a)
        return at_z if payoff.is_density else at_z - step

    return value
