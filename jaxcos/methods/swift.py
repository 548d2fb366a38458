"""The Shannon-wavelet method of Ortiz-Gracia and Oosterlee (2016)."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos import elementary as el
from jaxcos.methods import series, tails
from jaxcos.methods.base import DEFAULT_TOL, Estimate, Method, checked_tol
from jaxcos.methods.horner import trigonometric_sum
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import survey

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

    def estimate(self, integrand: Integrand, maturity: Array, z: Array) -> Estimate:
        accuracy, request = self.accuracy(integrand), integrand.request
        # The payoff is cut off at a, so its coefficients fall like a digital's. The left tail
        # counts twice: it is lost, and its image comes back with the opposite sign.
        stepped = Integrand(
            integrand.model, request._replace(payoff=request.payoff._replace(growth=0))
        )
        found = survey(stepped, maturity)
        cut = tails.truncate(stepped, accuracy.budget / 2, 2 * MAX_TERMS, maturity, found)

        width = cut.b - cut.a
        wanted = jnp.ceil(jnp.log2(cut.frequency / math.pi))
        scale = jnp.minimum(wanted, jnp.floor(jnp.log2(2 * MAX_TERMS / width)))
        terms = jnp.nan_to_num(jnp.ceil(0.5 * width * 2**scale))
        period = 2 * terms / 2**scale
        columns = wavelet_sum(integrand, maturity, cut.a, period, terms, z)
        columns = series.out_of_the_money(integrand, columns, cut.a, cut.b, z)

        left_out = tails.series_error(stepped, maturity, 2 * math.pi / period, terms)
        return series.judged(integrand, accuracy, columns, cut, left_out, found.noise, terms, z)


def wavelet_sum(
    integrand: Integrand, maturity: Array, a: Array, period: Array, terms: Array, z: Array
) -> Array:
    """Σ c_k V_k(z) over the 2J wavelets of scale m that cover [a, a + 2J/2^m], with J = `terms`.

    Vieta's formula writes each sinc as J cosines, which makes both c_k and V_k discrete Fourier
    transforms over the frequencies (j + 1/2)π2^m/J. By Parseval's identity their product sums
    to a sum over those frequencies, so neither transform has to be carried out.
    """
    payoff, spacing = integrand.payoff, 2 * math.pi / period[:, None]
    count = len(integrand.plain(1))

    def coefficients(j: Array, trip: Array) -> Array:
        p = el.times_i((j[None] + 0.5) * spacing)
        weight = el.scale(payoff.transform(p), spacing / math.pi)
        base = series.shifted_cf(integrand, maturity, a, p, trip).conj() * weight[None]
        # The second half of the columns is for the payoff's step at a.
        step = base * (1 + p)[None] if payoff.growth else base
        return jnp.concatenate([integrand.by_strike(base, payoff.growth + p), step])

    angle = (z - a[:, None]) * spacing
    total, at_a = trigonometric_sum(coefficients, terms, angle, 2 * count, midpoints=True)
    undifferentiated, step = integrand.strike_orders(3) == 0, at_a[count:]
    if not payoff.growth:
        return total[:count] - jnp.where(undifferentiated, step, 0)
    constant = jnp.where(undifferentiated, jnp.exp(a)[None, :, None] * (step - at_a[:count]), 0)
    return jnp.exp(z)[None] * (total[:count] - step) + constant
