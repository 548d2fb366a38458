"""A least-squares problem, and what one Jacobian tells about a point of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.losses import Loss, error_slopes, weighted_errors
from jaxcos.calibration.space import Space
from jaxcos.calibration.targets import Targets
from jaxcos.calibration.vols import model_vols, vols_with_slopes
from jaxcos.market.quotes import Quotes
from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.linear import add_diagonal, dot, invert

# Optimisers see errors in vol points, the size that their defaults suit.
_POINTS = 100.0
# The pull of a prior is relative to each of its parameters, or to this for smaller ones.
_LEAST_PRIOR = 0.05


class Probe(NamedTuple):
    """A point, with derivatives by the parameters themselves and not by the coordinates."""

    point: Array
    cost: Array  # ½‖errors‖², or infinity.
    gradient: Array
    gauss_newton: Array
    gain: Array  # By how much a step of moderate length could still lower the cost.
    vols: Array
    priced: Array  # Whether the vols are accurate.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    space: Space
    targets: Targets
    quotes: Quotes | None
    prior: Model | None
    prior_weight: Any
    loss: Loss = dataclasses.field(metadata={"static": True})
    method: Method = dataclasses.field(metadata={"static": True})

    def errors(self, vector: Array) -> tuple[Array, Array]:
        """What is squared and summed, and the model's vols."""
        model = self.space.model(vector)
        vols = model_vols(model, self.targets, self.method)
        return self._with_prior(self.quote_errors(vols), model), vols

    def quote_errors(self, vols: Array) -> Array:
        return _POINTS * weighted_errors(vols, self.targets, self.quotes, self.loss)

    def cost_of_shift(self) -> Array:
        """The cost of an error h in every vol, over h²: the unit of thresholds for any loss."""
        vols = self.targets.vol
        slopes = self._quote_slopes(vols, np.ones((len(vols), 1), vols.dtype))
        return 0.5 * namespace(slopes).nansum(slopes**2)

    def probe(self, coordinates: Coordinates, point: Array) -> tuple[Probe, Array, Array]:
        """The point; and its errors and their Jacobian by the coordinates."""
        xp, space, (values, slope, bend) = namespace(point), self.space, coordinates.expand(point)
        model = space.model(values)
        vols, by_leaves, priced = vols_with_slopes(
            model, self.targets, self.method, space.free_leaves
        )
        errors = self._with_prior(self.quote_errors(vols), model)
        jacobian = self._quote_slopes(vols, by_leaves)
        if self.prior is not None:
            jacobian = xp.concatenate([jacobian, xp.diag(self._pull()[1])])
        if space.feller:
            jacobian = dot(jacobian, space.jacobian(values))
        cost, gradient = 0.5 * dot(errors, errors), dot(errors, jacobian)
        gauss_newton = dot(jacobian.T, jacobian)
        cost = xp.where(xp.isfinite(cost + gauss_newton.sum()), cost, xp.inf)

        # At a bound the slope vanishes, and their curvature is what makes the minimum.
        curvature = xp.maximum(gradient * bend, 0)
        # Damping discounts a direction so flat that its gain lies beyond the linear model's reach.
        damping, diagonal = 1e-3 * cost, xp.diagonal(gauss_newton)
        added = curvature + damping + 16 * epsilon() * diagonal * slope**2
        inverse = invert(add_diagonal(gauss_newton * slope[:, None] * slope[None], added))[0]
        gain = dot(gradient * slope, dot(inverse, gradient * slope))
        # A parameter that rests on a bound but is pulled away from it has no slope either.
        leaving = (gradient * bend < 0) & (xp.abs(slope) < 0.1 * coordinates.scale)
        gain += xp.where(
            leaving, gradient**2 / (diagonal + damping / coordinates.scale**2), 0
        ).sum()
        found = Probe(point, cost, gradient, gauss_newton, 0.5 * gain, vols, priced)

        # Rows with no error carry the curvature to an optimiser that sees only first derivatives.
        # Where nearly all of the error can go, no bound is in the way, and they would only brake.
        curvature = xp.where(found.gain < 0.8 * cost, curvature, 0)
        rows = xp.concatenate([jacobian * slope[None], xp.diag(xp.sqrt(curvature))])
        return found, xp.concatenate([errors, xp.zeros_like(point)]), rows

    def _quote_slopes(self, vols: Array, slopes: Any) -> Array:
        return _POINTS * error_slopes(vols, slopes, self.targets, self.quotes, self.loss)

    def _with_prior(self, errors: Array, model: Model) -> Array:
        if self.prior is None:
            return errors
        before, strength = self._pull()
        pull = strength * (self.space.join(self.space.by_name(model)) - before)
        return namespace(errors, pull).concatenate([errors, pull])

    def _pull(self) -> tuple[Array, Array]:
        """The prior's free parameters, and the error that a unit change in each counts as."""
        assert self.prior is not None
        before = self.space.join(self.space.by_name(self.prior))
        xp = namespace(before, self.prior_weight)
        return before, _POINTS * xp.sqrt(self.prior_weight) / xp.maximum(abs(before), _LEAST_PRIOR)
