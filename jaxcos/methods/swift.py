"""The Shannon-wavelet method of Ortiz-Gracia and Oosterlee (2016).

Here z = ln(K/F) is the log-strike, and [a, b] is the range of y = ln(F_T/F_0) that the wavelets
cover. Wavelets of scale m lie 2^−m apart, and represent the frequencies up to π2^m.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods import tails
from jaxcos.methods.base import DEFAULT_TOL, Method, Settings, checked_tol
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.improved import Formula
from jaxcos.methods.payoffs import DENSITY, DIGITAL, Payoff, WaveletSums
from jaxcos.methods.series import out_of_the_money, with_errors
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.numerics import elementary as el
from jaxcos.numerics.fusion import computed_once
from jaxcos.numerics.trigonometric import Summation

# The longest series, which limits time and memory. It is longer than that of `AdaptiveCOS`,
# because SWIFT has no contour integral to fall back on.
MAX_TERMS = 32768


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SWIFT(Method):
    """The Shannon-wavelet method of Ortiz-Gracia and Oosterlee (2016), to a tolerance.

    It chooses the scale and the range for each maturity, and its payoff coefficients are relative
    to the forward. It has no contour integral to fall back on: where it would need over 32,768
    terms, it reports that the price has not converged.

    Attributes:
        tol: The error allowed in a price, as a multiple of discount × max(forward, strike). In
            float32, a tolerance under 1e-5 is raised to that.

    Raises:
        ValueError: If `tol` does not lie between 0 and 1.

    Examples:
        >>> import jaxcos as jc
        >>> jc.SWIFT(tol=1e-8)
        SWIFT(tol=1e-08)
    """

    tol: float = DEFAULT_TOL

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checked_tol(self.tol))

    @property
    def max_terms(self) -> int:
        return MAX_TERMS

    def without_settings(self) -> Self:
        return type(self)() if type(self) is SWIFT else super().without_settings()

    def coefficients_like(self, payoff: Payoff) -> Payoff:
        # The payoff is cut off below a. The jump there makes its coefficients fall no faster than
        # a digital's.
        return DIGITAL if payoff.decay > 0 else DENSITY

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        cut_off = self.coefficients_like(payoff)
        # The budget is halved because the left tail counts twice: its mass is lost, and aliasing
        # brings it back into the range with the opposite sign. Each term stands for two wavelets.
        truncation = tails.truncate(phi, cut_off, strip, settings.budget / 2, 2 * MAX_TERMS)
        a, b = truncation.a, truncation.b
        wanted_scale = jnp.ceil(jnp.log2(truncation.frequency / math.pi))
        largest_scale = jnp.floor(jnp.log2(2 * MAX_TERMS / (b - a)))
        scale = jnp.minimum(wanted_scale, largest_scale)
        terms = jnp.nan_to_num(jnp.ceil(0.5 * (b - a) * 2**scale))
        period = 2 * terms / 2**scale
        formula = wavelet_sum(phi, payoff, a, period, terms, summation)
        remainder = tails.series_error(phi, cut_off, 2 * math.pi / period, terms)

        def solve(z: Array) -> Solution:
            columns = out_of_the_money(phi, payoff, formula(z), a, b, z)
            return with_errors(payoff, settings, columns, truncation, remainder, strip, terms, z)

        return solve


def wavelet_sum(
    phi: Phi, payoff: Payoff, a: Array, period: Array, terms: Array, summation: Summation
) -> Formula:
    """The function z ↦ Σ c_k V_k(z), over the 2J wavelets of scale m that cover [a, a + period].

    Here J is `terms`, the period is 2J/2^m, and c_k and V_k are the wavelet coefficients of the
    density and of the payoff. Vieta's formula writes each sinc as J cosines, which makes both c_k
    and V_k discrete Fourier transforms over the frequencies (j + 1/2)π2^m/J. By Parseval's identity
    the sum of their products is a sum over those frequencies, so neither has to be computed.
    """
    spacing = 2 * math.pi / period

    def of_cos_and_sin(j: Array, phi: Phi, a: Array, spacing: Array) -> tuple[Array, Array]:
        u = (j + 0.5) * spacing
        p = el.times_i(u)
        weight = el.scale(payoff.transform(p), spacing / math.pi)
        term = computed_once(phi(u, origin=a).conj()) * weight
        # The second series is for the jump that cutting the payoff off makes at a.
        both = computed_once(jnp.stack([term, payoff.swift_step(term, p)]))
        return both.real, -both.imag

    series = summation(of_cos_and_sin, terms, midpoints=True, by_row=(phi, a, spacing))

    def value(z: Array) -> Array:
        (at_z, _), (at_a, step) = series((z - a) * spacing)
        return payoff.swift_value(WaveletSums(at_z, at_a, step), a, z)

    return value
