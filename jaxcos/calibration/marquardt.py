"""Levenberg–Marquardt as an optax transformation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcos.calibration.linear import add_diagonal, dot, invert

if TYPE_CHECKING:
    import optax


class MarquardtState(NamedTuple):
    """The last accepted point, flattened, and the model of ½‖r‖² around it."""

    params: Array
    value: Array
    gradient: Array
    gauss_newton: Array  # JᵀJ.
    correction: Array  # The rest of the Hessian, as far as the steps so far have shown it.
    corrected: Array  # Whether the step under trial used the correction.
    damping: Array


def levenberg_marquardt(damping: float = 0.1) -> "optax.GradientTransformationExtraArgs":
    """Minimise ½‖r‖² by steps s that solve (JᵀJ + damping·‖r‖²·I) s = −Jᵀr.

    `update` takes the vector `residuals` and its `jacobian` at `params`, as `jax.jacfwd` gives it,
    and has no use for the gradient. Each call first judges the previous step. If that made the
    fit worse or not finite, the update leads back to a shorter step from the last good point, so
    one Jacobian serves each trip. `damping` adapts from its first value. Where residuals stay
    large, a secant estimate of the rest of the Hessian joins JᵀJ for as long as it predicts better.

    >>> import optax
    >>> def rosenbrock(x):
    ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> x, solver = jnp.array([-1.2, 1.0]), levenberg_marquardt()
    >>> state = solver.init(x)
    >>> for _ in range(40):
    ...     r, jacobian = rosenbrock(x), jax.jacfwd(rosenbrock)(x)
    ...     step, state = solver.update(None, state, x, residuals=r, jacobian=jacobian)
    ...     x = optax.apply_updates(x, step)
    >>> print(x.round(4))
    [1. 1.]
    """
    import optax

    def init(params: Any) -> MarquardtState:
        flat = ravel_pytree(params)[0]
        flat = flat.astype(flat.dtype)  # A weak type would change after the first update.
        square, number = jnp.zeros(2 * flat.shape, flat.dtype), jnp.ones((), flat.dtype)
        unknown = (jnp.inf * number, 0 * flat, square, square, jnp.asarray(False))
        return MarquardtState(flat, *unknown, damping * number)

    def update(
        updates: Any, state: Any, params: Any = None, *, residuals: Array, jacobian: Any, **_: Any
    ) -> tuple[Any, MarquardtState]:
        if params is None:
            raise ValueError("levenberg_marquardt needs params: update(grads, state, params, ...)")
        flat, unflatten = ravel_pytree(params)
        r = jnp.ravel(residuals)
        columns = jnp.hstack([leaf.reshape(r.size, -1) for leaf in jax.tree.leaves(jacobian)])
        state = _judge(state, flat, 0.5 * dot(r, r), dot(r, columns), dot(columns.T, columns))
        step, state = _propose(state)
        return unflatten((state.params - flat) + step), state

    return optax.GradientTransformationExtraArgs(init, update)


def resolution(dtype: Any) -> float:
    """The relative change in a sum of squares below which a pricer's own error may hide it."""
    return 10 * float(jnp.finfo(dtype).eps) ** 0.5


def _judge(
    old: MarquardtState, params: Array, value: Array, gradient: Array, gauss_newton: Array
) -> MarquardtState:
    """Accept or reject the point under trial, and learn from it."""
    step, first = params - old.params, jnp.isinf(old.value)
    plain = -dot(step, old.gradient + 0.5 * dot(old.gauss_newton, step))
    corrected = plain - 0.5 * dot(step, dot(old.correction, step))
    predicted, gain = jnp.where(old.corrected, corrected, plain), old.value - value
    # Slopes still show a gain that is too small to show in the values.
    hidden = jnp.maximum(jnp.abs(gain), predicted) < resolution(value.dtype) * value
    gain = jnp.where(hidden, -0.5 * dot(step, old.gradient + gradient), gain)
    finite = jnp.isfinite(value + gauss_newton.sum())
    accepted = finite & (gain > 0)

    # Nielsen's rule, with a faster fall.
    ratio = jnp.where(predicted > 0, gain / predicted, 0)
    factor = jnp.where(accepted, jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2), 4)
    # After a failure, damping too small to shorten the step would only repeat it.
    length = jnp.maximum(dot(step, step) * old.value, jnp.finfo(value.dtype).tiny)
    felt = jnp.where(accepted, 0, 0.125 * jnp.abs(dot(step, old.gradient)) / length)
    damping = jnp.clip(factor * jnp.fmax(old.damping, felt), 1e-12, 1e12)

    # A symmetric rank-one update, from the change in gradient that JᵀJ does not explain.
    known = 0.5 * (old.gauss_newton + gauss_newton) + old.correction
    missed = gradient - old.gradient - dot(known, step)
    along = dot(missed, step)
    telling = along**2 > 1e-4 * dot(missed, missed) * dot(step, step)
    learnt = missed[:, None] * missed[None] / jnp.where(telling, along, 1)
    settled = ~first & (gain < 0.2 * old.value)
    correction = jnp.where(settled, old.correction + jnp.where(telling, learnt, 0), 0)

    better = settled & (jnp.abs(gain - corrected) <= jnp.abs(gain - plain))
    new = MarquardtState(params, value, gradient, gauss_newton, correction, better, damping)
    state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
    return state._replace(
        corrected=accepted & better, damping=jnp.where(first, old.damping, damping)
    )


def _propose(state: MarquardtState) -> tuple[Array, MarquardtState]:
    rounding = 16 * jnp.finfo(state.value.dtype).eps * jnp.diagonal(state.gauss_newton)
    plain = add_diagonal(state.gauss_newton, 2 * state.damping * state.value + rounding)
    inverses, definite = jax.vmap(invert)(jnp.stack([plain, plain + state.correction]))
    corrected = state.corrected & definite[1]
    step = -dot(jnp.where(corrected, inverses[1], inverses[0]), state.gradient)
    return jnp.where(jnp.isfinite(step), step, 0), state._replace(corrected=corrected)
