"""The joint transform of the changes in X = ln F over consecutive periods.

With independent increments, its logarithm is a sum over the periods. In an affine model it is
A + B·v(0), where A and B are carried back from the last period to today, one step for each.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.models import affine, explosion, square_root
from jaxcos.models.base import Model, heston_and_jumps_of, summands, supplies
from jaxcos.models.dynamics import has_one_variance, is_levy
from jaxcos.models.jumps import NormalJumps
from jaxcos.models.square_root import Exponent, Piece, State, VarianceFactor
from jaxcos.numerics.arrays import single_precision
from jaxcos.numerics.elementary import times_i
from jaxcos.numerics.loops import fused_for_loop, varying_like
from jaxcos.numerics.types import IntArray


class Periods(NamedTuple):
    """The sum Σ wₖ·(X(endₖ) − X(startₖ)), for each element of an array wₖ.

    The periods are counted backwards: k = 0 is the last, and each ends where the one after starts.
    """

    number: IntArray  # It may be traced, provided that no derivative is taken in reverse mode.
    from_last: Callable[[Array], tuple[Array, Array, Array]]  # From k to wₖ, startₖ and endₖ.


def has_joint_cf(model: Model) -> bool:
    """Whether `log_moment` takes the model."""
    return all(is_affine(part) or part.independent_increments for part in summands(model))


def is_affine(model: Model) -> bool:
    """Whether the model's periods depend on one another, through a state that enters affinely."""
    return any(
        (supplies(part, "affine_step") and not part.independent_increments)
        or has_one_variance(part)
        for part in summands(model)
    )


def has_explosion_test(model: Model) -> bool:
    """Whether `has_moment` alone decides if a moment is finite, as for built-in affine models."""
    return supplies(model, "_for_each_variance")


def has_user_affine_step(model: Model) -> bool:
    """Whether `log_moment` knows nothing of some part but its `affine_state` and `affine_step`."""
    return any(
        is_affine(part) and supplies(part, "affine_step") and not has_explosion_test(part)
        for part in summands(model)
    )


def log_moment(model: Model, periods: Periods, envelope: bool = False) -> Array:
    """ln E[exp(the sum)], for complex wₖ. The periods of an affine model must reach back to 0.

    With `envelope`, which is for built-in models, the real part of the result is instead an upper
    bound like that of `Model.log_cf_envelope`.
    """
    first, *others = summands(model)
    if others:
        of_others = (log_moment(part, periods, envelope) for part in others)
        return sum(of_others, log_moment(first, periods, envelope))
    zero = _zero(model, periods)
    if has_user_affine_step(model):
        return _of_affine_steps(model, periods, zero)
    if not is_affine(model):
        return _of_increments(model, periods, zero, envelope)

    def of_variance(factor: VarianceFactor) -> Array:
        today = _back_to_today(factor, periods, square_root.step_back, Exponent(zero, zero))
        return factor.v0 * today.coefficient + today.constant

    variances, jumps = _variances_and_jumps(model)
    diffusion = _for_each_variance(variances, of_variance).sum(axis=0)
    if jumps is None:
        return diffusion
    return diffusion + _of_increments(jumps, periods, zero, envelope)


def log_moment_error(model: Model, periods: Periods) -> Array:
    """An estimate of the error of `log_moment`, for a model that states a `log_cf_error`.

    Each period counts the errors of ln φ at both of its ends. With independent increments these
    are the errors of the two terms that are subtracted. For an affine model they are a proxy.
    """

    def add_period(k: Array, total: Array) -> Array:
        w, start, end = periods.from_last(k)
        times = _after_0(jnp.stack([start, end]))
        errors = jax.vmap(partial(model.log_cf_error, -times_i(w)))(times)
        return total if errors is None else total + jnp.abs(errors[0]) + jnp.abs(errors[1])

    return fused_for_loop(add_period, periods.number, _zero(model, periods).real)


def has_moment(model: Model, periods: Periods) -> Array:
    """Whether the model's square-root variances leave E[exp(the sum)] finite, for real wₖ.

    The model must have an explosion test or one variance. Without that test, the caller must also
    keep every wₖ within the strip of moments of the model's jumps.
    """
    zero = _zero(model, periods)

    def stays_finite(factor: VarianceFactor) -> Array:
        at_end = explosion.RealSolution(zero, is_finite=zero == 0)
        return _back_to_today(factor, periods, explosion.step_back, at_end).is_finite

    variances, _ = _variances_and_jumps(model)
    return _for_each_variance(variances, stays_finite).all(axis=0)


def _variances_and_jumps(model: Model) -> tuple[Model, Model | NormalJumps | None]:
    """A built-in model that has the same square-root variances, and the jumps to add to them."""
    return (
        (model, model._normal_jumps()) if has_explosion_test(model) else heston_and_jumps_of(model)
    )


def _for_each_variance(model: Model, function: Callable[[VarianceFactor], Array]) -> Array:
    stacked = model._for_each_variance(function)
    assert stacked is not None
    return stacked


def _back_to_today(
    factor: VarianceFactor,
    periods: Periods,
    step_back: Callable[[Array, State, Piece], State],
    at_end: State,
) -> State:
    """`state = step_back(wₖ, state, piece)` for every piece of every period, the last first."""

    def through_period(k: Array, state: State) -> State:
        w, start, end = periods.from_last(k)
        return factor._back_through(partial(step_back, w), state, start, end)

    return fused_for_loop(through_period, periods.number, varying_like(at_end, factor))


def _of_affine_steps(model: Model, periods: Periods, zero: Array) -> Array:
    """`log_moment` by the tower property: each step's coefficient goes into the step before."""
    state = affine.todays_state(model)

    def through_period(k: Array, later: Exponent) -> Exponent:
        w, start, end = periods.from_last(k)
        constant, coefficient = affine.take_step(
            model, -times_i(w), later.coefficient, start, _after_0(end)
        )
        return Exponent(coefficient, later.constant + constant)

    at_end = Exponent(jnp.broadcast_to(zero, (len(state), *zero.shape)), zero)
    today = fused_for_loop(through_period, periods.number, at_end)
    return affine.exponent_today(state, today.constant, today.coefficient)


def _of_increments(
    part: Model | NormalJumps, periods: Periods, zero: Array, envelope: bool
) -> Array:
    """`log_moment` of a model with independent increments, or of the jumps of an affine one."""

    def add_period(k: Array, total: Array) -> Array:
        w, start, end = periods.from_last(k)
        u = -times_i(w)
        if isinstance(part, Model) and not is_levy(part):
            # Increments that are not stationary do not follow from the length alone. Those of
            # events are normal, and so are their own envelope.
            times = _after_0(jnp.stack([start, end]))
            until_start, until_end = jax.vmap(partial(part.log_cf, u))(times)
            return total + (until_end - until_start)
        term = (part.log_cf_envelope if envelope else part.log_cf)(u, end - start)
        assert term is not None
        return total + term

    return fused_for_loop(add_period, periods.number, zero)


def _zero(model: Model, periods: Periods) -> Array:
    """Zeros like wₖ, fit to start a loop over the periods under `shard_map` too."""
    w, start, end = periods.from_last(jnp.zeros((), "int32"))
    return varying_like(jnp.zeros_like(w), (model, w, start, end))


def _after_0(times: Array) -> Array:
    """The times, with 0 moved up a negligible amount: a user's formula may be 0/0 there.

    The square of that amount does not underflow, so slopes such as that of √t stay finite.
    """
    return times + jnp.where(times == 0, 1e-18 if single_precision() else 1e-100, 0)
