"""The Levenberg–Marquardt method, on its own and as an optax transformation.

r is the vector of residuals, J its Jacobian, and the cost is ½‖r‖². The Hessian of the cost is the
Gauss–Newton matrix JᵀJ plus a term proportional to r, which is estimated from the steps taken.
`xp` is `numpy` for concrete values and `jax.numpy` for traced ones.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcos.numerics.arrays import namespace, standard_promotion, tree_where
from jaxcos.numerics.linear import add_diagonal, dot, invert
from jaxcos.numerics.types import BoolArray, FloatArray, PyTree

if TYPE_CHECKING:
    import optax

# The first damping, relative to ‖r‖². A larger one shortens the first steps, and a smaller one
# risks having them rejected.
_FIRST_DAMPING = 0.1
# An accepted step multiplies the damping by a factor in this range. Nielsen's rule stops at 1/3,
# and the lower limit here reaches Gauss–Newton's convergence in fewer steps.
_MIN_FACTOR, _MAX_FACTOR = 0.1, 2
# A rejected step multiplies the damping by this.
_REJECTION_FACTOR = 4
# The damping stays in this range, so that repeated factors neither zero it nor overflow.
_MIN_DAMPING, _MAX_DAMPING = 1e-12, 1e12
# A step that removes at least this share of the cost shows that the residuals are vanishing. JᵀJ
# is then nearly the whole Hessian, and the estimate of the rest is dropped.
_FAST_PROGRESS = 0.2
# The symmetric rank-one update divides by the inner product of two vectors. As is usual, it is
# skipped if they are nearly orthogonal: here, if their squared cosine is below this.
_MIN_SQUARED_COSINE = 1e-4
# The diagonal of JᵀJ is raised by this many rounding errors, so that a singular matrix inverts.
ROUNDING_ERRORS = 16


class MarquardtState(NamedTuple):
    """The last accepted point, flattened, and the quadratic model of the cost around it."""

    params: FloatArray
    value: FloatArray  # The cost, which is infinite before the first step.
    gradient: FloatArray
    gauss_newton: FloatArray  # JᵀJ.
    correction: FloatArray  # A secant estimate of the rest of the Hessian.
    corrected: BoolArray  # Whether the step under trial used the correction.
    damping: FloatArray


class Marquardt(NamedTuple):
    """The method on a vector, in NumPy or JAX. It has optax's interface and needs no optax."""

    damping: FloatArray = _FIRST_DAMPING

    def init(self, point: FloatArray) -> MarquardtState:
        xp = namespace(point)
        # This drops a weak type, which the first update would change, as a loop's state must not.
        point = point.astype(point.dtype)
        zeros = xp.zeros((point.size, point.size), point.dtype)
        one = xp.ones((), point.dtype)
        return MarquardtState(
            params=point,
            value=np.inf * one,
            gradient=0 * point,
            gauss_newton=zeros,
            correction=zeros,
            corrected=xp.asarray(False),
            damping=self.damping * one,
        )

    def update(
        self,
        _gradient: FloatArray | None,
        state: MarquardtState,
        point: FloatArray,
        *,
        residuals: FloatArray,
        jacobian: FloatArray,
        **_unused: object,
    ) -> tuple[FloatArray, MarquardtState]:
        """The change from `point` to the next point to try, and the new state."""
        value = 0.5 * dot(residuals, residuals)
        gradient = dot(residuals, jacobian)
        state = _accept_or_reject(state, point, value, gradient, dot(jacobian.T, jacobian))
        step, state = _next_step(state)
        # After a rejection, the step starts from the last accepted point and not from `point`.
        return (state.params - point) + step, state


def levenberg_marquardt(damping: float = _FIRST_DAMPING) -> "optax.GradientTransformationExtraArgs":
    """The Levenberg–Marquardt method for least squares, as an optax optimiser.

    It minimises ½‖r‖² for residuals r with the Jacobian J, by steps s that solve
    (JᵀJ + damping·‖r‖²·I) s = −Jᵀr. Where the residuals stay large, a secant estimate of the rest
    of the Hessian is added to JᵀJ for as long as that predicts the cost better.

    Each update first judges the previous step. If that step made the cost higher or not finite,
    the update leads back to a shorter step from the last good point. So each iteration needs one
    Jacobian, and no line search.

    Args:
        damping: The first value of the damping, which then adapts.

    Returns:
        A transformation whose `update(None, state, params, residuals=r, jacobian=J)` takes the
            residuals at `params` and their Jacobian, as `jax.jacfwd` gives it. It ignores the
            gradient, its first argument.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> import jaxcos as jc
        >>> def rosenbrock(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> x, solver = jnp.array([-1.2, 1.0]), jc.levenberg_marquardt()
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
    def init(params: PyTree) -> MarquardtState:
        flat, _ = ravel_pytree(params)
        return method.init(flat)

    @standard_promotion
    def update(
        updates: PyTree,
        state: MarquardtState,
        params: PyTree = None,
        *,
        residuals: Array,
        jacobian: PyTree,
        **_unused: object,
    ) -> tuple[PyTree, MarquardtState]:
        if params is None:
            raise ValueError("levenberg_marquardt needs params: update(grads, state, params, ...)")
        flat, unflatten = ravel_pytree(params)
        r = jnp.ravel(residuals)
        columns = jnp.hstack([leaf.reshape(r.size, -1) for leaf in jax.tree.leaves(jacobian)])
        step, state = method.update(None, state, flat, residuals=r, jacobian=columns)
        return unflatten(step), state

    # By this attribute `calibrate` recognises the method, and runs it in NumPy with no compilation.
    vars(update)["on_vectors"] = method
    return optax.GradientTransformationExtraArgs(init, update)


def cost_resolution(dtype: np.dtype[np.floating]) -> float:
    """The relative change in a sum of squares below which the pricer's own error may hide it.

    It is 1.5e-7 in float64 and 3e-3 in float32, which is above the default tolerance in each.
    """
    return 10 * float(np.finfo(dtype).eps) ** 0.5


def _accept_or_reject(
    old: MarquardtState,
    params: FloatArray,
    value: FloatArray,
    gradient: FloatArray,
    gauss_newton: FloatArray,
) -> MarquardtState:
    """The state at the trial point `params` if its cost is lower, or else `old` more damped."""
    xp = namespace(params, value, old.value)
    step = params - old.params
    is_first = xp.isinf(old.value)

    # The reduction of the cost that each quadratic model predicted, and the actual one.
    by_gauss_newton = -dot(step, old.gradient + 0.5 * dot(old.gauss_newton, step))
    by_corrected = by_gauss_newton - 0.5 * dot(step, dot(old.correction, step))
    predicted = xp.where(old.corrected, by_corrected, by_gauss_newton)
    actual = old.value - value
    # A reduction too small to show in the two costs is found from the two gradients instead, by the
    # trapezoidal rule.
    is_hidden = xp.maximum(xp.abs(actual), predicted) < cost_resolution(value.dtype) * value
    actual = xp.where(is_hidden, -0.5 * dot(step, old.gradient + gradient), actual)
    accepted = xp.isfinite(value + gauss_newton.sum()) & (actual > 0)

    gain_ratio = xp.where(predicted > 0, actual / predicted, 0)
    damping = _next_damping(old, step, gain_ratio, accepted)

    is_slow = ~is_first & (actual < _FAST_PROGRESS * old.value)
    update = _rank_one_update(old, step, gradient, gauss_newton)
    correction = xp.where(is_slow, old.correction + update, 0)
    correction_helps = is_slow & (xp.abs(actual - by_corrected) <= xp.abs(actual - by_gauss_newton))

    new = MarquardtState(
        params, value, gradient, gauss_newton, correction, correction_helps, damping
    )
    return tree_where(accepted, new, old)._replace(
        corrected=accepted & correction_helps, damping=xp.where(is_first, old.damping, damping)
    )


def _next_damping(
    old: MarquardtState, step: FloatArray, gain_ratio: FloatArray, accepted: BoolArray
) -> FloatArray:
    """The damping by Nielsen's rule. `gain_ratio` is the actual reduction over the predicted."""
    xp = namespace(step, gain_ratio)
    if_accepted = xp.clip(1 - (2 * gain_ratio - 1) ** 3, _MIN_FACTOR, _MAX_FACTOR)
    factor = xp.where(accepted, if_accepted, _REJECTION_FACTOR)
    # Damping far below the curvature along a rejected step would only repeat that step. With this
    # floor, the next damping term, 2·damping·cost, is at least that curvature, which is about
    # |step·gradient| / ‖step‖².
    denominator = xp.maximum(dot(step, step) * old.value, np.finfo(gain_ratio.dtype).tiny)
    floor = 0.5 / _REJECTION_FACTOR * xp.abs(dot(step, old.gradient)) / denominator
    damping = factor * xp.fmax(old.damping, xp.where(accepted, 0, floor))
    return xp.clip(damping, _MIN_DAMPING, _MAX_DAMPING)


def _rank_one_update(
    old: MarquardtState, step: FloatArray, gradient: FloatArray, gauss_newton: FloatArray
) -> FloatArray:
    """The symmetric rank-one term that makes the Hessian explain the change in the gradient."""
    xp = namespace(step, gradient)
    hessian = 0.5 * (old.gauss_newton + gauss_newton) + old.correction
    unexplained = gradient - old.gradient - dot(hessian, step)
    along_step = dot(unexplained, step)
    threshold = _MIN_SQUARED_COSINE * dot(unexplained, unexplained) * dot(step, step)
    is_stable = along_step**2 > threshold
    update = unexplained[:, None] * unexplained[None] / xp.where(is_stable, along_step, 1)
    return xp.where(is_stable, update, 0)


def _next_step(state: MarquardtState) -> tuple[FloatArray, MarquardtState]:
    """The damped Newton step, and the state with a note of whether it used the correction."""
    xp = namespace(state.value)
    rounding = ROUNDING_ERRORS * np.finfo(state.value.dtype).eps * xp.diagonal(state.gauss_newton)
    plain = add_diagonal(state.gauss_newton, 2 * state.damping * state.value + rounding)
    # The correction is used only if the sum is definite. Otherwise the step need not lead downhill.
    if xp is np:
        corrected = state.corrected
        if corrected:
            inverse, corrected = invert(plain + state.correction)
        if not corrected:
            inverse, _ = invert(plain)
    else:
        # One batched inversion compiles one loop for both matrices.
        inverses, are_definite = jax.vmap(invert)(xp.stack([plain, plain + state.correction]))
        corrected = state.corrected & are_definite[1]
        inverse = xp.where(corrected, inverses[1], inverses[0])
    step = -dot(inverse, state.gradient)
    return xp.where(xp.isfinite(step), step, 0), state._replace(corrected=corrected)
