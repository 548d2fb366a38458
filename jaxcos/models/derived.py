"""The laws of a forward return and of a geometric mean, as models.

A forward start and a geometric Asian are then European options under those models. The logarithm
of each is a weighted sum of the increments of ln F, whose transform `periods` gives at w = iu.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models import explosion
from jaxcos.models.base import Model, Parameter, is_inexact, is_user_defined, summands
from jaxcos.models.periods import (
    Periods,
    has_explosion_test,
    has_moment,
    has_user_affine_step,
    is_affine,
    log_moment,
    log_moment_error,
)
from jaxcos.models.sums import common_strip
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.elementary import times_i
from jaxcos.numerics.types import BoolArray, ComplexArray, FloatArray, IntArray, PyTree


class Derived(Model):
    """The law of some function of the path of the model `base`."""

    base: Model

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        return self._exponent(times_i(u), maturity, envelope=False)

    def conditions(self) -> Mapping[str, BoolArray]:
        return self.base.conditions()

    def contour_angle(self) -> Parameter:
        """The base model's angle, since the weight of a period scales u and keeps its direction.

        Under a square-root variance the poles in w stay real whatever the weights: they are the
        eigenvalues of a problem that is symmetric, quadratic in w and definite at w = 1/2. Nothing
        is known of where a user's `affine_step` is analytic, so its contours stay level.
        """
        return 0.0 if has_user_affine_step(self.base) else self.base.contour_angle()

    def shift_vol(self, shift: Parameter) -> Self | None:
        shifted = self.base.shift_vol(shift)
        return None if shifted is None else self.replace(base=shifted)

    def _exponent(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        """ln φ at w = iu, or with `envelope` a complex number whose real part bounds ln|φ|."""
        return self._log_moment(w, maturity, envelope)

    def _log_moment(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        require_single_model(self.base)
        return log_moment(self.base, self._periods(w, maturity), envelope)

    def _periods(self, w: Array, maturity: Parameter) -> Periods:
        """The weighted increments of ln F whose sum is the exponent at w."""
        raise NotImplementedError

    def _source_of_phi(self) -> Model:
        return self.base._source_of_phi()

    def __post_init__(self) -> None:
        """Convert nothing: `Model` would turn a named tuple such as `Fixings` into an array."""


class ForwardReturn(Derived):
    """ln(F(`reset` + maturity)/F(`reset`)), under the measure that weights paths by F(`reset`)."""

    reset: Parameter

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        if len(parts := summands(self.base)) > 1:
            return common_strip(self.replace(base=part).moment_strip(maturity) for part in parts)
        if not is_affine(self.base):
            return self.base.moment_strip(self.reset + maturity)
        if not has_explosion_test(self.base):
            # The variance at the reset is random, so the return after it may lack moments that the
            # whole return has. The base model's strip is therefore no guide.
            return None
        return explosion.bisect_strip(
            lambda time, s: has_moment(self.base, self._periods(s, time)), maturity
        )

    def _periods(self, w: Array, maturity: Parameter) -> Periods:
        # The weight of 1 before the reset is the change of measure. What happens then matters only
        # through the variance that it leaves.
        return _around_reset(self.reset, maturity, 1, w, 2 if is_affine(self.base) else 1)


class TwoDates(Derived, TwoAssetModel):
    """As a model of two assets, the log returns until `reset` + maturity and until `reset`."""

    reset: Parameter

    def log_cf(self, u1: Array, u2: Array, maturity: Parameter) -> Array:  # type: ignore[override]
        require_single_model(self.base)
        late, both = jnp.broadcast_arrays(times_i(u1), times_i(u1 + u2))
        return log_moment(self.base, _around_reset(self.reset, maturity, both, late, 2))


def _around_reset(
    reset: Parameter, maturity: Parameter, before: ComplexArray, after: Array, count: int
) -> Periods:
    """The period after a reset and, if `count` is 2, the one before it, with these weights."""

    def from_last(k: Array) -> tuple[Array, Array, Array]:
        is_after_reset = k == 0
        start = jnp.where(is_after_reset, reset, 0)
        end = reset + jnp.where(is_after_reset, maturity, 0)
        return jnp.where(is_after_reset, after, before), start, end

    return Periods(count, from_last)


class Fixings(NamedTuple):
    """The fixings of a mean that are still to come."""

    times: FloatArray  # In units of the maturity.
    number: FloatArray | None  # How many of `times` count, the rest being padding. None for all.
    share: FloatArray  # Their fraction of all fixings, past ones included.


class GeometricMean(Derived):
    """ln(G/E[G]), where G = Π (F(tᵢ)/F(0))^(1/N) over the coming ones of N fixings.

    ln G is a sum of increments, each weighted by the share of fixings that come after it.
    """

    delay: Parameter  # It is added to every time but 0. It is 0, and its derivative gives theta.
    fixings: PyTree  # `Fixings`, or an object with the same fields that is not differentiated.

    def log_mean(self, maturity: Parameter) -> Array:
        """ln E[G]."""
        return self._log_moment(jnp.ones(1, complex), maturity, envelope=False)[0].real

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        # In any model, by Jensen's inequality, G^s has a mean wherever the last F^(s·share) has.
        strip = self.base.moment_strip(self._time(self._number() - 1, maturity))
        if strip is None:
            return None
        low, high = strip
        return low / self.fixings.share, high / self.fixings.share

    def _exponent(self, w: Array, maturity: Parameter, envelope: bool) -> Array:
        # ln E[G] is the value at w = 1. As one more point, it shares the loop over the fixings.
        logs = self._log_moment(jnp.append(w, 1), maturity, envelope)
        return logs[:-1].reshape(w.shape) - w * logs[-1].real

    def _periods(self, w: Array, maturity: Parameter) -> Periods:
        number = self._number()

        def from_last(k: Array) -> tuple[Array, Array, Array]:
            weight = self.fixings.share * (k + 1) / number
            start = self._time(number - k - 2, maturity)
            end = self._time(number - k - 1, maturity)
            return weight * w, start, end

        return Periods(number, from_last)

    def _number(self) -> IntArray:
        """How many fixings are to come."""
        number = self.fixings.number
        return len(self.fixings.times) if number is None else number.astype("int32")

    def _time(self, index: IntArray, maturity: Parameter) -> Array:
        """The time of a fixing in years, and 0 for the index −1."""
        time = lax.dynamic_index_in_dim(jnp.asarray(self.fixings.times), index, keepdims=False)
        return jnp.where(index < 0, 0, maturity * time + jnp.where(time > 0, self.delay, 0))


# Whether a model supplies a member is a fact of its class. So each derived law has one class with
# an envelope, one with an error of ln φ, and one with neither.


class _Enveloped(Derived):
    """For built-in models. A user's envelope bounds ln φ, but not its change between two dates."""

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        return self._exponent(times_i(u), maturity, envelope=True).real


class EnvelopedForwardReturn(ForwardReturn, _Enveloped):
    """The forward return of a built-in model."""


class EnvelopedGeometricMean(GeometricMean, _Enveloped):
    """The geometric mean of a built-in model."""


class InexactForwardReturn(ForwardReturn):
    """The forward return of a model that states a `log_cf_error`."""

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array:
        return log_moment_error(self.base, self._periods(times_i(u), maturity))


class InexactGeometricMean(GeometricMean):
    """The geometric mean of a model that states a `log_cf_error`."""

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array:
        errors = log_moment_error(self.base, self._periods(jnp.append(times_i(u), 1), maturity))
        # The last error is that of ln E[G], which moves both φ and the option's forward.
        return errors[:-1].reshape(u.shape) + (1 + jnp.abs(u)) * errors[-1]


def forward_return(base: Model, reset: Parameter) -> ForwardReturn:
    """The law of the return after `reset`, with the optional members that `base` can support."""
    if is_inexact(base):
        return InexactForwardReturn(base, reset)
    return (ForwardReturn if is_user_defined(base) else EnvelopedForwardReturn)(base, reset)


def geometric_mean(base: Model, fixings: Fixings) -> GeometricMean:
    """The law of the mean over `fixings`, with the optional members that `base` can support."""
    if is_inexact(base):
        return InexactGeometricMean(base, 0.0, fixings)
    return (GeometricMean if is_user_defined(base) else EnvelopedGeometricMean)(base, 0.0, fixings)
