"""The laws of a geometric mean and of a forward return, as models that Europeans are priced on."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models import explosion
from jaxcos.models.base import Model, Parameter, is_inexact, is_user_defined
from jaxcos.models.periods import Periods, has_moment, is_affine, log_moment, log_moment_error
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.elementary import times_i


class Derived(Model):
    """The law of some function of the path of `base`."""

    base: Any

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        return self._exponent(times_i(u), maturity, envelope=False)

    def conditions(self) -> Mapping[str, Any]:
        return self.base.conditions()

    def contour_angle(self) -> Parameter:
        """The base's, since scaling u keeps its direction.

        The poles of an affine φ stay real. They are the eigenvalues of a problem that is
        symmetric, quadratic in w and definite at w = 1/2, whatever the weights of the periods.
        """
        return self.base.contour_angle()

    def shift_vol(self, shift: Parameter) -> Self | None:
        shifted = self.base.shift_vol(shift)
        return None if shifted is None else self.replace(base=shifted)

    def _exponent(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        raise NotImplementedError

    def _periods(self, w: Array, maturity: Parameter) -> Periods:
        raise NotImplementedError

    def _source_of_phi(self) -> Model:
        return self.base

    def __post_init__(self) -> None:
        """The fields come converted, and a named tuple must stay one."""


class ForwardReturn(Derived):
    """ln(F(`reset` + maturity)/F(`reset`)), under the measure that weights paths by F(`reset`)."""

    reset: Parameter

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        if not is_affine(self.base):
            return self.base.moment_strip(self.reset + maturity)
        return explosion.bisect_strip(
            lambda time, s: has_moment(self.base, self._periods(s, time)), maturity
        )

    def _exponent(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        require_single_model(self.base)
        return log_moment(self.base, self._periods(w, maturity), envelope)

    def _periods(self, w: Array, maturity: Parameter) -> Periods:
        def from_last(k: Array) -> tuple[Array, Array, Array]:
            after = k == 0
            start, end = jnp.where(after, self.reset, 0), self.reset + jnp.where(after, maturity, 0)
            return jnp.where(after, w, 1), start, end

        # What happens before the reset matters only through the variance that it leaves.
        return Periods(2 if is_affine(self.base) else 1, from_last)


class Fixings(NamedTuple):
    """The fixings that a mean still waits for."""

    times: Any  # In units of the maturity.
    number: Any  # How many of `times` count, the rest being padding. None for all.
    share: Any  # Their part of all fixings, past ones included.


class GeometricMean(Derived):
    """ln(G/E[G]), where G = Π (F(tᵢ)/F(0))^(1/N) over the coming ones of N fixings.

    ln G is a sum of increments, each weighted by the share of fixings that come after it.
    """

    delay: Parameter  # Added to every time but 0. It is 0, and its derivative gives theta.
    fixings: Any

    def log_mean(self, maturity: Parameter) -> Array:
        """ln E[G]."""
        return self._log_moment(jnp.ones(1, complex), maturity, False)[0].real

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        # By Jensen's inequality, G^s has a mean wherever the last F^(s·share) has.
        strip = self.base.moment_strip(self._time(self._number() - 1, maturity))
        return strip and (strip[0] / self.fixings.share, strip[1] / self.fixings.share)

    def _exponent(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        # The mean goes along as one more point, so that one loop serves both.
        logs = self._log_moment(jnp.append(w, 1), maturity, envelope)
        return logs[:-1].reshape(w.shape) - w * logs[-1].real

    def _log_moment(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        require_single_model(self.base)
        return log_moment(self.base, self._periods(w, maturity), envelope)

    def _periods(self, w: Array, maturity: Parameter) -> Periods:
        number = self._number()

        def from_last(k: Array) -> tuple[Array, Array, Array]:
            weight = self.fixings.share * (k + 1) / number
            start, end = (self._time(number - k - i, maturity) for i in (2, 1))
            return weight * w, start, end

        return Periods(number, from_last)

    def _number(self) -> Any:
        number = self.fixings.number
        return len(self.fixings.times) if number is None else number.astype("int32")

    def _time(self, index: Any, maturity: Parameter) -> Array:
        """That of a fixing, and 0 before the first."""
        time = lax.dynamic_index_in_dim(jnp.asarray(self.fixings.times), index, keepdims=False)
        return jnp.where(index < 0, 0, maturity * time + jnp.where(time > 0, self.delay, 0))


class _Enveloped(Derived):
    """For built-in models. A user's envelope bounds ln φ, but not its change between two dates."""

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        return self._exponent(times_i(u), maturity, envelope=True).real


class EnvelopedForwardReturn(ForwardReturn, _Enveloped):
    pass


class EnvelopedGeometricMean(GeometricMean, _Enveloped):
    pass


class InexactForwardReturn(ForwardReturn):
    def log_cf_error(self, u: Array, maturity: Parameter) -> Array:
        return log_moment_error(self.base, self._periods(times_i(u), maturity))


class InexactGeometricMean(GeometricMean):
    def log_cf_error(self, u: Array, maturity: Parameter) -> Array:
        errors = log_moment_error(self.base, self._periods(jnp.append(times_i(u), 1), maturity))
        # That of the mean moves both φ and the forward.
        return errors[:-1].reshape(u.shape) + (1 + jnp.abs(u)) * errors[-1]


def forward_return(base: Model, reset: Parameter) -> ForwardReturn:
    if is_inexact(base):
        return InexactForwardReturn(base, reset)
    return (ForwardReturn if is_user_defined(base) else EnvelopedForwardReturn)(base, reset)


def geometric_mean(base: Model, fixings: Fixings) -> GeometricMean:
    if is_inexact(base):
        return InexactGeometricMean(base, 0.0, fixings)
    return (GeometricMean if is_user_defined(base) else EnvelopedGeometricMean)(base, 0.0, fixings)
