"""A least-squares problem, and what one Jacobian tells about a point of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.calibration.chart import Chart
from jaxcos.calibration.linear import add_diagonal, dot, invert
from jaxcos.calibration.losses import Loss, model_vols, weighted_errors
from jaxcos.calibration.space import Space
from jaxcos.calibration.table import Table
from jaxcos.market.quotes import Quotes
from jaxcos.methods.base import Method, epsilon
from jaxcos.models.base import Model

# Optimisers see errors in vol points, the size that their defaults suit.
_POINTS = 100.0
# The pull of a prior is relative to each of its parameters, or to this for smaller ones.
_LEAST_PRIOR = 0.05


class Probe(NamedTuple):
    """A point, with derivatives by the parameters themselves and not by the chart's coordinates."""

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
    table: Table
    quotes: Quotes | None
    prior: Model | None
    prior_weight: Any
    loss: Loss = dataclasses.field(metadata={"static": True})
    method: Method = dataclasses.field(metadata={"static": True})

    def errors(self, vector: Array) -> tuple[Array, tuple[Array, Array]]:
        """What is squared and summed; and the model's vols and whether they are accurate."""
        model = self.space.model(vector)
        vols, priced = model_vols(model, self.table, self.method)
        errors = self.quote_errors(vols)
        if self.prior is not None:
            now, before = (self.space.join(self.space.by_name(m)) for m in (model, self.prior))
            pull = (now - before) / jnp.maximum(jnp.abs(before), _LEAST_PRIOR)
            errors = jnp.concatenate([errors, _POINTS * jnp.sqrt(self.prior_weight) * pull])
        return errors, (vols, priced)

    def quote_errors(self, vols: Array) -> Array:
        return _POINTS * weighted_errors(vols, self.table, self.quotes, self.loss)

    def cost_of_shift(self) -> Array:
        """The cost of an error h in every vol, over h²: the unit of thresholds for any loss."""
        vols = self.table.vol
        slopes = jax.jvp(self.quote_errors, (vols,), (jnp.ones_like(vols),))[1]
        return 0.5 * jnp.nansum(slopes**2)

    def probe(self, chart: Chart, point: Array) -> tuple[Probe, Array, Array]:
        """The point; and its errors and their Jacobian by the chart's coordinates."""

        def with_value(vector: Array) -> tuple[Array, Any]:
            errors, extras = self.errors(vector)
            return errors, (errors, *extras)

        values, slope, bend = chart.expand(point)
        jacobian, (errors, vols, priced) = jax.jacfwd(with_value, has_aux=True)(values)
        cost, gradient = 0.5 * dot(errors, errors), dot(errors, jacobian)
        gauss_newton = dot(jacobian.T, jacobian)
        cost = jnp.where(jnp.isfinite(cost + gauss_newton.sum()), cost, jnp.inf)

        # At a bound the slope vanishes, and the chart's curvature is what makes the minimum.
        curvature = jnp.maximum(gradient * bend, 0)
        # Damping discounts a direction so flat that its gain lies beyond the linear model's reach.
        damping, diagonal = 1e-3 * cost, jnp.diagonal(gauss_newton)
        added = curvature + damping + 16 * epsilon() * diagonal * slope**2
        inverse = invert(add_diagonal(gauss_newton * slope[:, None] * slope[None], added))[0]
        gain = dot(gradient * slope, dot(inverse, gradient * slope))
        # A parameter that rests on a bound but is pulled away from it has no slope either.
        leaving = (gradient * bend < 0) & (jnp.abs(slope) < 0.1 * chart.scale)
        gain += jnp.where(leaving, gradient**2 / (diagonal + damping / chart.scale**2), 0).sum()
        found = Probe(point, cost, gradient, gauss_newton, 0.5 * gain, vols, priced)

        # Rows with no error carry the curvature to an optimiser that sees only first derivatives.
        # Where nearly all of the error can go, no bound is in the way, and they would only brake.
        curvature = jnp.where(found.gain < 0.8 * cost, curvature, 0)
        rows = jnp.concatenate([jacobian * slope[None], jnp.diag(jnp.sqrt(curvature))])
        return found, jnp.pad(errors, (0, len(point))), rows
