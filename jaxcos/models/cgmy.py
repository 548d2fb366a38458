"""The tempered stable model of Carr, Geman, Madan and Yor."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcos.checks import NON_NEGATIVE, POSITIVE, Interval
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.powers import binomial_remainder


class CGMY(AnalyticModel):
    """The CGMY model, a tempered stable Lévy process of pure jumps. It has no vega.

    Jumps of size x in ln F come at the rate C e^(−Mx)/x^(1+Y) for x > 0, and at the rate
    C e^(−G|x|)/|x|^(1+Y) for x < 0.

    Attributes:
        C: The overall rate of jumps, at least 0.
        G: The decay rate of the lower tail, above 0.
        M: The decay rate of the upper tail, above 1.
        Y: The weight of small jumps, below 2. The values 0 and 1 need no special care.

    Examples:
        >>> import jaxcos as jc
        >>> jc.CGMY(C=1.0, G=5.0, M=8.0, Y=0.5).moment_strip(1.0)
        (-5.0, 8.0)
    """

    C: Parameter
    G: Parameter
    M: Parameter
    Y: Parameter

    domain = {
        "C": NON_NEGATIVE,
        "G": POSITIVE,
        "M": Interval(1.0, open=True),  # Otherwise the forward is infinite.
        "Y": Interval(high=2.0, open=True),
    }
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(w) − wψ(1)) at w = iu, where ψ(w) = CΓ(−Y)((M − w)^Y − M^Y + (G + w)^Y − G^Y)."""
        w = el.times_i(u)
        return maturity * (self._exponent(w) - self._drift_correction() * w)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        # For Y < 0 the jumps are finitely many gamma variables. The real part of their transform
        # oscillates, so the bound counts its modulus instead.
        w, is_finite_activity = el.times_i(u), self.Y < 0
        power = jnp.where(is_finite_activity, self.Y, -1.0)  # Any negative stand-in avoids 0/0.

        def modulus_less_real_part(pole: Array) -> Array:
            log = el.log1p(-w / pole, (pole - w) / pole)
            one_less_cosine = 2 * el.cis(0.5 * power * log.imag).imag ** 2
            return jnp.exp(power * log.real) * one_less_cosine / (power * (power - 1))

        excess = jnp.where(is_finite_activity, self._both_sides(modulus_less_real_part), 0)
        return self.log_cf(u, maturity).real + maturity * excess

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return -self.G, self.M

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        return (
            -maturity * self._drift_correction(),
            maturity * self._both_sides(lambda pole: pole**-2),
            maturity * self._both_sides(lambda pole: pole**-4) * (2 - self.Y) * (3 - self.Y),
        )

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        # The tail on the side of the skew decays more slowly.
        down = namespace(skew).where(skew > 0, 2.0, 1.0) / vol
        up = 1 + namespace(skew).where(skew > 0, 1.5, 3.0) / vol
        # C matches the variance. One start has finite variation (Y < 1), and the other has not.
        return [
            cls(vol**2 / (math.gamma(2 - y) * (down ** (y - 2) + up ** (y - 2))), down, up, y)
            for y in (0.7, 1.4)
        ]

    def _both_sides(self, term: Callable[[Array], Array]) -> Array:
        """The sum of CΓ(2 − Y)|p|^Y·term(p) over p = M and p = −G, with `term` compiled once."""

        def side(pole: Array) -> Array:
            log_weight = gammaln(2 - self.Y) + self.Y * jnp.log(jnp.abs(pole))
            return self.C * jnp.exp(log_weight) * term(pole)

        up, down = jax.vmap(side)(jnp.stack(jnp.broadcast_arrays(self.M, -self.G)))
        return up + down

    def _exponent(self, w: Array) -> Array:
        """ψ(w) without its term linear in w, which the drift would cancel anyway."""
        return self._both_sides(
            lambda pole: binomial_remainder(-w / pole, (pole - w) / pole, self.Y)
        )

    def _drift_correction(self) -> Array:
        """The rate that is taken off the drift to make the forward a martingale."""
        return self._exponent(jnp.ones((), complex)).real
