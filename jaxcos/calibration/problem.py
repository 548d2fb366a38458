"""The least-squares problem of a fit, and what its Jacobian at a point says about that point.

The errors are those of the quotes, followed by those of the prior, and the cost is ½‖errors‖².
A vector holds the free parameters, and a point holds their unconstrained coordinates. `xp` is
`numpy` for concrete values and `jax.numpy` for traced ones.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.losses import Loss, error_jacobian, weighted_errors
from jaxcos.calibration.marquardt import ROUNDING_ERRORS
from jaxcos.calibration.space import ParameterSpace
from jaxcos.calibration.targets import Targets
from jaxcos.calibration.vols import model_vols, vols_with_slopes
from jaxcos.market.quotes import Quotes
from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.linear import add_diagonal, dot, invert
from jaxcos.numerics.types import BoolArray, FloatArray

# Optimisers see errors in vol points, which are of order 1, as their default settings assume.
_VOL_POINTS = 100.0
# A change from the prior is relative to the prior's value, or to this if that is smaller.
# Otherwise a prior near 0 would fix its parameter.
_MIN_PRIOR_SIZE = 0.05
# The predicted reduction is that of a step with this damping, relative to the cost. Undamped, a
# nearly flat direction would promise a reduction far beyond where the linear model holds.
_PREDICTION_DAMPING = 1e-3
# A parameter is next to a bound if its derivative by its coordinate is below this times its scale.
_NEAR_BOUND_SLOPE = 0.1
# If a step can remove this share of the cost, no bound is in the way of the minimum.
_UNOBSTRUCTED_REDUCTION = 0.8


class Evaluation(NamedTuple):
    """The cost at a point, with derivatives by the parameters and not by their coordinates."""

    point: FloatArray
    vector: FloatArray  # The parameters at the point.
    cost: FloatArray  # Infinite if the errors or their Jacobian J are not finite.
    gradient: FloatArray
    gauss_newton: FloatArray  # JᵀJ.
    # By how much a Gauss–Newton step of moderate length would lower the cost. Convergence is judged
    # by this alone, whichever optimiser takes the steps.
    predicted_reduction: FloatArray
    vols: FloatArray
    is_accurate: BoolArray  # Whether the vols are accurate enough to fit.


class Linearisation(NamedTuple):
    """The errors at a point and their Jacobian by the coordinates, as an optimiser takes them."""

    errors: FloatArray
    jacobian: FloatArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """All that the cost depends on. A fit is differentiable by the leaves of this pytree."""

    space: ParameterSpace
    targets: Targets
    quotes: Quotes | None  # Only a user's loss function needs them.
    prior: Model | None
    prior_weight: FloatArray
    loss: Loss = dataclasses.field(metadata={"static": True})
    method: Method = dataclasses.field(metadata={"static": True})

    def priced_only_if(self, condition: BoolArray) -> "Problem":
        """The problem, with all its quotes taken for padding unless a scalar `condition` holds."""
        targets = self.targets._replace(is_quote=self.targets.is_quote & condition)
        return dataclasses.replace(self, targets=targets)

    def cost_and_vols(self, vector: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The cost at the parameters `vector`, and the model's vols there."""
        model = self.space.model(vector)
        vols = model_vols(model, self.targets, self.method)
        errors = self._append_prior_errors(self.quote_errors(vols), model)
        return 0.5 * dot(errors, errors), vols

    def quote_errors(self, vols: FloatArray) -> FloatArray:
        """The weighted errors of the model's `vols`, in vol points."""
        return _VOL_POINTS * weighted_errors(vols, self.targets, self.quotes, self.loss)

    def unit_cost(self) -> FloatArray:
        """The cost of a small error h in every vol, over h².

        It turns a threshold that is stated in vol into one on the cost, whatever the loss is.
        """
        vols = self.targets.vol
        by_shift = self._quote_jacobian(vols, np.ones((len(vols), 1), vols.dtype))
        return 0.5 * namespace(by_shift).nansum(by_shift**2)

    def evaluate(
        self, coordinates: Coordinates, point: FloatArray
    ) -> tuple[Evaluation, Linearisation]:
        """All that the search and the optimiser need at `point`, from one call of the pricer."""
        xp, space = namespace(point), self.space
        vector, slope, bound_curvature = coordinates.expand(point)
        model = space.model(vector)
        vols, vol_jacobian, is_accurate = vols_with_slopes(
            model, self.targets, self.method, space.free_leaves
        )
        errors = self._append_prior_errors(self.quote_errors(vols), model)
        jacobian = self._quote_jacobian(vols, vol_jacobian)
        if self.prior is not None:
            _, stiffness = self._prior_terms()
            jacobian = xp.concatenate([jacobian, xp.diag(stiffness)])
        if space.feller_factors:
            jacobian = dot(jacobian, space.jacobian(vector))
        cost = 0.5 * dot(errors, errors)
        gradient = dot(errors, jacobian)
        gauss_newton = dot(jacobian.T, jacobian)
        cost = xp.where(xp.isfinite(cost + gauss_newton.sum()), cost, xp.inf)

        # At a bound `slope` vanishes, and with it JᵀJ in the coordinates. The Hessian there is the
        # gradient times the coordinates' own curvature, and is positive if the bound is active.
        bound_hessian = gradient * bound_curvature
        curvature = xp.maximum(bound_hessian, 0)
        damping = _PREDICTION_DAMPING * cost
        diagonal = xp.diagonal(gauss_newton)
        added = curvature + damping + ROUNDING_ERRORS * epsilon() * diagonal * slope**2
        inverse, _ = invert(add_diagonal(gauss_newton * slope[:, None] * slope[None], added))
        by_coordinates = gradient * slope
        decrement = dot(by_coordinates, dot(inverse, by_coordinates))
        # The gradient by the coordinate also vanishes on a bound that the cost pulls away from,
        # which is no minimum. There the step is predicted in the parameter itself.
        is_leaving = (bound_hessian < 0) & (xp.abs(slope) < _NEAR_BOUND_SLOPE * coordinates.scale)
        by_leaving = gradient**2 / (diagonal + damping / coordinates.scale**2)
        reduction = 0.5 * (decrement + xp.where(is_leaving, by_leaving, 0).sum())
        evaluation = Evaluation(
            point, vector, cost, gradient, gauss_newton, reduction, vols, is_accurate
        )

        # Extra rows with an error of 0 add the bounds' curvature to JᵀJ, for an optimiser that sees
        # only first derivatives. Where no bound is in the way, they would only shorten the step.
        curvature = xp.where(reduction < _UNOBSTRUCTED_REDUCTION * cost, curvature, 0)
        return evaluation, Linearisation(
            errors=xp.concatenate([errors, xp.zeros_like(point)]),
            jacobian=xp.concatenate([jacobian * slope[None], xp.diag(xp.sqrt(curvature))]),
        )

    def _quote_jacobian(self, vols: FloatArray, vol_jacobian: FloatArray) -> FloatArray:
        jacobian = error_jacobian(vols, vol_jacobian, self.targets, self.quotes, self.loss)
        return _VOL_POINTS * jacobian

    def _append_prior_errors(self, errors: FloatArray, model: Model) -> FloatArray:
        if self.prior is None:
            return errors
        centre, stiffness = self._prior_terms()
        prior_errors = stiffness * (self.space.free_parameters(model) - centre)
        return namespace(errors, prior_errors).concatenate([errors, prior_errors])

    def _prior_terms(self) -> tuple[FloatArray, FloatArray]:
        """The prior's free parameters, and the error that a unit change in each counts as."""
        assert self.prior is not None
        centre = self.space.free_parameters(self.prior)
        xp = namespace(centre, self.prior_weight)
        size = xp.maximum(abs(centre), _MIN_PRIOR_SIZE)
        return centre, _VOL_POINTS * xp.sqrt(self.prior_weight) / size
