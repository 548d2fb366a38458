"""Jumps in ln F: Poisson ones, which are normal or exponential, and normal ones on known dates.

As elsewhere, w = iu. J(w) = E[exp(w·jump)] is the transform of one jump.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.normal import normal_cdf
from jaxcos.numerics.times import falls_within
from jaxcos.numerics.types import BoolArray, FloatArray

JUMP_DOMAIN = {"jump_intensity": NON_NEGATIVE, "jump_vol": NON_NEGATIVE}
# Jumps of one fixed size would allow no angle at all. A slight one is kept, since along a level
# contour the payoff's factor oscillates without decaying.
_MIN_ANGLE = 0.02
# Black's formula for a jump divides by the jump's deviation, so that is taken to be at least this.
_MIN_VOL = 1e-8


class PoissonJumps(Protocol):
    """What a pricing equation needs of jumps Y in ln F that come at the rate λ. It is a pytree."""

    @property
    def intensity(self) -> Parameter: ...

    def variance_rate(self) -> Parameter:
        """λ E[Y²], the variance that the jumps add in a year."""

    def expected_payoff(self, z: Array, side: Array) -> Array:
        """λ E[(side × (e^(Y − z) − 1))⁺], for an option that is not in the money.

        The option is struck at e^z times F, and `side` is 1 for a call and −1 for a put.
        """


class NormalJumps(NamedTuple):
    """Jumps in ln F at rate λ, with mean α and deviation δ, and the drift that offsets them."""

    intensity: Parameter
    mean: Parameter
    vol: Parameter

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """λT(J(w) − 1 − w(J(1) − 1)) at w = iu, where J(w) = exp(αw + δ²w²/2)."""
        w = el.times_i(u)
        return self.intensity * maturity * (el.expm1(self._exponent(w)) - self._mean_return() * w)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        """`log_cf` with J(w) replaced by |J(w)|, since the phase of J makes |φ| fall and revive."""
        w = el.times_i(u)
        exponent = self._exponent(w).real
        bound = self.intensity * maturity * (jnp.expm1(exponent) - self._mean_return() * w.real)
        # Where the exponent was capped, the value above is too low to be a bound.
        return jnp.where((exponent < _cap(w)) | (self.intensity == 0), bound, jnp.inf)

    def contour_angle(self) -> Array:
        """The steepest ray along which J stays moderate.

        Along a ray at the angle ω, |J| first grows by a factor of about exp((αω/δ)²/2). The angle
        2δ/|α| holds that factor to about e².
        """
        angle = 2 * self.vol / jnp.maximum(jnp.abs(self.mean), 1e-6)  # The floor avoids 0/0.
        return jnp.clip(angle, _MIN_ANGLE, jnp.pi / 4)

    def add_cumulants(
        self, diffusion: tuple[Array, Array, Array], maturity: Parameter
    ) -> tuple[Array, Array, Array]:
        """c1, c2 and c4 of an independent diffusion and these jumps together."""
        c1, c2, c4 = diffusion
        count = self.intensity * maturity
        square, variance = self.mean**2, self.vol**2
        return (
            c1 + count * (self.mean - self._mean_return()),
            c2 + count * (square + variance),
            c4 + count * (square**2 + 6 * square * variance + 3 * variance**2),
        )

    def variance_rate(self) -> Parameter:
        return self.intensity * (self.mean**2 + self.vol**2)

    def expected_payoff(self, z: Array, side: Array) -> Array:
        vol, distance = jnp.maximum(self.vol, _MIN_VOL), self.mean - z
        growth = jnp.exp(jnp.minimum(distance + 0.5 * vol**2, _cap(z)))
        in_asset = growth * normal_cdf(side * (distance / vol + vol))
        return self.intensity * side * (in_asset - normal_cdf(side * distance / vol))

    def _mean_return(self) -> Array:
        """J(1) − 1, the mean relative change in F at a jump."""
        return jnp.expm1(self.mean + 0.5 * self.vol**2)

    def _exponent(self, w: Array) -> Array:
        """ln J(w), capped short of overflow so that a zero intensity gives 0, not NaN."""
        exponent = w * (self.mean + 0.5 * self.vol**2 * w)
        return jnp.where(exponent.real > _cap(w), _cap(w), exponent)


class ExponentialJumps(NamedTuple):
    """Jumps in ln F of either sign, whose sizes are exponential with the means 1/η."""

    intensity_up: Parameter
    intensity_down: Parameter
    eta_up: Parameter
    eta_down: Parameter

    @property
    def intensity(self) -> Parameter:
        return self.intensity_up + self.intensity_down

    def variance_rate(self) -> Parameter:
        return 2 * (self.intensity_up / self.eta_up**2 + self.intensity_down / self.eta_down**2)

    def expected_payoff(self, z: Array, side: Array) -> Array:
        intensity = jnp.where(side > 0, self.intensity_up, self.intensity_down)
        eta = jnp.where(side > 0, self.eta_up, self.eta_down)
        return intensity * jnp.exp(-eta * side * z) / (eta - side)


class CombinedJumps(NamedTuple):
    """Two independent kinds of Poisson jumps."""

    first: PoissonJumps
    second: PoissonJumps

    @property
    def intensity(self) -> Parameter:
        return self.first.intensity + self.second.intensity

    def variance_rate(self) -> Parameter:
        return self.first.variance_rate() + self.second.variance_rate()

    def expected_payoff(self, z: Array, side: Array) -> Array:
        return self.first.expected_payoff(z, side) + self.second.expected_payoff(z, side)


class DatedJumps(NamedTuple):
    """Normal jumps at known times, each with the mean that leaves F a martingale.

    The fields are vectors, in NumPy or JAX, and the times may be in any order.
    """

    times: FloatArray
    variances: FloatArray

    def plus(self, other: Self) -> Self:
        xp = namespace(*self, *other)
        return type(self)(*map(xp.concatenate, zip(self, other, strict=True)))

    def are_between(self, start: FloatArray, end: FloatArray) -> BoolArray:
        """Whether each jump is after `start` and no later than `end`, along a new last axis."""
        xp = namespace(self.times, start, end)
        return falls_within(self.times, xp.asarray(start)[..., None], xp.asarray(end)[..., None])

    def variance(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The total variance of the jumps that `are_between` two times."""
        is_between = self.are_between(start, end)
        return namespace(is_between, self.variances).where(is_between, self.variances, 0).sum(-1)


def _cap(w: Array) -> float:
    """The largest exponent allowed. exp overflows at 709 in float64, and at 88 in float32."""
    return 600.0 if w.real.dtype == jnp.float64 else 70.0
