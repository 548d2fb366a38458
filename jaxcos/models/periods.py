"""The joint φ of the changes in X = ln F over consecutive periods.

With independent increments its logarithm is a sum over the periods. Under a square-root variance
it is v0·B + Σ κθ∫B dt, with B carried back through them as through the pieces of a piecewise model.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.models import explosion, heston
from jaxcos.models.base import Model, is_user_defined
from jaxcos.models.bates import Bates
from jaxcos.models.double_heston import DoubleHeston
from jaxcos.models.piecewise_heston import PiecewiseHeston
from jaxcos.numerics.arrays import single_precision
from jaxcos.numerics.elementary import times_i
from jaxcos.numerics.loops import fold, varying_like

_AFFINE = (heston.Heston, Bates, DoubleHeston, PiecewiseHeston)


class Periods(NamedTuple):
    """The sum Σ wₖ·(X(endₖ) − X(startₖ)), for each element of an array wₖ."""

    number: Any  # It may be traced, where no derivative is taken in reverse mode.
    from_last: Callable[[Array], tuple[Array, Array, Array]]  # From k to wₖ, startₖ and endₖ.


def has_joint_phi(model: Model) -> bool:
    return is_affine(model) or model.independent_increments


def is_affine(model: Model) -> bool:
    return any(type(model).log_cf is family.log_cf for family in _AFFINE)


def log_moment(model: Any, periods: Periods, envelope: bool = False) -> Array:
    """ln E[exp(the sum)], or with `envelope` a complex number whose real part bounds it.

    The periods of an affine model must reach back to 0. A user's model has no envelope here.
    """
    zero = _zero(model, periods)

    def of_increments(part: Any) -> Array:
        def add(k: Array, total: Array) -> Array:
            w, start, end = periods.from_last(k)
            if is_user_defined(model):
                return total + _difference(part, -times_i(w), start, end)
            return total + (part.log_cf_envelope if envelope else part.log_cf)(
                -times_i(w), end - start
            )

        return fold(add, periods.number, zero)

    def of_variance(factor: Any) -> Array:
        b, total = _carried_back(factor, periods, heston.step_back, (zero, zero))
        return factor.v0 * b + total

    if not is_affine(model):
        return of_increments(model)
    diffusion = _for_each_variance(model, of_variance).sum(axis=0)
    return diffusion + of_increments(model._jumps()) if isinstance(model, Bates) else diffusion


def log_moment_error(model: Model, periods: Periods) -> Array:
    """How far `log_moment` may be off, for independent increments whose φ states an error."""

    def add(k: Array, total: Array) -> Array:
        w, *times = periods.from_last(k)
        errors = jax.vmap(partial(model.log_cf_error, -times_i(w)))(_after_0(*times))
        return total if errors is None else total + jnp.abs(errors[0]) + jnp.abs(errors[1])

    return fold(add, periods.number, _zero(model, periods).real)


def has_moment(model: Model, periods: Periods) -> Array:
    """Whether E[exp(the sum)] is finite under an affine model, for real wₖ."""
    zero = _zero(model, periods)

    def stays_finite(factor: Any) -> Array:
        return _carried_back(factor, periods, explosion.step_back, (zero, zero == 0))[1]

    return _for_each_variance(model, stays_finite).all(axis=0)


def _zero(model: Model, periods: Periods) -> Array:
    last = periods.from_last(jnp.zeros((), "int32"))
    return varying_like(jnp.zeros_like(last[0]), (model, last))


def _carried_back(factor: Any, periods: Periods, step: Callable[..., Any], state: Any) -> Any:
    def through(k: Array, state: Any) -> Any:
        w, start, end = periods.from_last(k)
        return factor._carried_back(partial(step, w), state, start, end)

    return fold(through, periods.number, varying_like(state, factor))


def _for_each_variance(model: Model, function: Callable[[Any], Array]) -> Array:
    if isinstance(model, DoubleHeston):
        return model._for_each(function)
    return function(model._heston() if isinstance(model, Bates) else model)[None]


def _difference(model: Model, u: Array, start: Array, end: Array) -> Array:
    """ln φ of one increment, which need not be like the others."""
    before, after = jax.vmap(partial(model.log_cf, u))(_after_0(start, end))
    return after - before


def _after_0(start: Array, end: Array) -> Array:
    """A formula may be 0/0 at time 0, or have no slope there."""
    times = jnp.stack([start, end])
    return times + jnp.where(times == 0, 1e-18 if single_precision() else 1e-100, 0)
