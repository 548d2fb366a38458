"""Levenberg–Marquardt as an optax transformation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcos.numerics.arrays import namespace, standard_promotion, tree_where
from jaxcos.numerics.linear import add_diagonal, dot, invert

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


class Marquardt(NamedTuple):
    """The method on a vector, in NumPy or JAX. It has optax's interface and needs no optax."""

    damping: Any = 0.1

    def init(self, point: Array) -> MarquardtState:
        xp = namespace(point)
        point = point.astype(point.dtype)  # A weak type would change after the first update.
        square, number = xp.zeros(2 * point.shape, point.dtype), xp.ones((), point.dtype)
        unknown = (np.inf * number, 0 * point, square, square, xp.asarray(False))
        return MarquardtState(point, *unknown, self.damping * number)

    def update(
        self, _: Any, state: Any, point: Array, *, residuals: Array, jacobian: Array, **__: Any
    ) -> tuple[Array, MarquardtState]:
        value, gradient = 0.5 * dot(residuals, residuals), dot(residuals, jacobian)
        step, state = _propose(_judge(state, point, value, gradient, dot(jacobian.T, jacobian)))
        return (state.params - point) + step, state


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

    method = Marquardt(damping)

    @standard_promotion
    def init(params: Any) -> MarquardtState:
        return method.init(ravel_pytree(params)[0])

    @standard_promotion
    def update(
        updates: Any, state: Any, params: Any = None, *, residuals: Array, jacobian: Any, **_: Any
    ) -> tuple[Any, MarquardtState]:
        if params is None:
            raise ValueError("levenberg_marquardt needs params: update(grads, state, params, ...)")
        flat, unflatten = ravel_pytree(params)
        r = jnp.ravel(residuals)
        columns = jnp.hstack([leaf.reshape(r.size, -1) for leaf in jax.tree.leaves(jacobian)])
        step, state = method.update(None, state, flat, residuals=r, jacobian=columns)
        return unflatten(step), state

    vars(update)["on_vectors"] = method
    return optax.GradientTransformationExtraArgs(init, update)


def resolution(dtype: Any) -> float:
    """The relative change in a sum of squares below which a pricer's own error may hide it."""
    return 10 * float(np.finfo(dtype).eps) ** 0.5


def _judge(
    old: MarquardtState, params: Array, value: Array, gradient: Array, gauss_newton: Array
) -> MarquardtState:
    """Accept or reject the point under trial, and learn from it."""
    xp = namespace(params, value, old.value)
    step, first = params - old.params, xp.isinf(old.value)
    plain = -dot(step, old.gradient + 0.5 * dot(old.gauss_newton, step))
    corrected = plain - 0.5 * dot(step, dot(old.correction, step))
    predicted, gain = xp.where(old.corrected, corrected, plain), old.value - value
    # Slopes still show a gain that is too small to show in the values.
    hidden = xp.maximum(xp.abs(gain), predicted) < resolution(value.dtype) * value
    gain = xp.where(hidden, -0.5 * dot(step, old.gradient + gradient), gain)
    finite = xp.isfinite(value + gauss_newton.sum())
    accepted = finite & (gain > 0)

    # Nielsen's rule, with a faster fall.
    ratio = xp.where(predicted > 0, gain / predicted, 0)
    factor = xp.where(accepted, xp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2), 4)
    # After a failure, damping too small to shorten the step would only repeat it.
    length = xp.maximum(dot(step, step) * old.value, np.finfo(value.dtype).tiny)
    felt = xp.where(accepted, 0, 0.125 * xp.abs(dot(step, old.gradient)) / length)
    damping = xp.clip(factor * xp.fmax(old.damping, felt), 1e-12, 1e12)

    # A symmetric rank-one update, from the change in gradient that JᵀJ does not explain.
    known = 0.5 * (old.gauss_newton + gauss_newton) + old.correction
    missed = gradient - old.gradient - dot(known, step)
    along = dot(missed, step)
    telling = along**2 > 1e-4 * dot(missed, missed) * dot(step, step)
    learnt = missed[:, None] * missed[None] / xp.where(telling, along, 1)
    settled = ~first & (gain < 0.2 * old.value)
    correction = xp.where(settled, old.correction + xp.where(telling, learnt, 0), 0)

    better = settled & (xp.abs(gain - corrected) <= xp.abs(gain - plain))
    new = MarquardtState(params, value, gradient, gauss_newton, correction, better, damping)
    state = tree_where(accepted, new, old)
    return state._replace(
        corrected=accepted & better, damping=xp.where(first, old.damping, damping)
    )


def _propose(state: MarquardtState) -> tuple[Array, MarquardtState]:
    xp = namespace(state.value)
    rounding = 16 * np.finfo(state.value.dtype).eps * xp.diagonal(state.gauss_newton)
    plain = add_diagonal(state.gauss_newton, 2 * state.damping * state.value + rounding)
    both = xp.stack([plain, plain + state.correction])
    inverses, definite = (
        zip(*map(invert, both), strict=True) if xp is np else jax.vmap(invert)(both)
    )
    corrected = state.corrected & definite[1]
    step = -dot(xp.where(corrected, inverses[1], inverses[0]), state.gradient)
    return xp.where(xp.isfinite(step), step, 0), state._replace(corrected=corrected)
