"""The refusal of derivatives that no sample of paths can estimate.

The derivative of a draw is an unbiased estimate wherever probability flows through values that are
drawn. It fails where a parameter moves probability across a gap in the law, as an intensity does
for jumps of one size, or opens a direction in which nothing is random yet, as ρ does at ±1. The
estimate would then be too small without any sign of it. So the rule here raises an error for such a
parameter, or under tracing makes its derivative NaN.

A variance that spends most of its time near 0 is a milder case. A few paths that pass close to 0
and come back carry much of its derivatives, so most samples give too little.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import checks
from jaxcos.models import names
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, is_traced, standard_promotion, stop_gradient
from jaxcos.numerics.rules import moving_leaves
from jaxcos.numerics.types import PyTree
from jaxcos.simulation.decomposition import sources_of
from jaxcos.simulation.inversion import Table

# The derivatives by a variance's parameters are refused, or come with a warning, if Feller's ratio
# 2κθ/σ² is under these. On half a million paths, they were up to a sixth too small at 0.04.
_REFUSED_FELLER_RATIO = 0.015
_DOUBTFUL_FELLER_RATIO = 0.06
# Feller's ratio does not matter for a variance that has a lower chance than this of reaching 0.
_NEGLIGIBLE_CHANCE = 1e-3
# A derivative is refused if the draws would miss more than this share of the flow of probability.
_MAX_MISSED_SHARE = 0.01
# A smaller sample is judged as if it had this many paths, since its caller may average many.
_MIN_PATHS = 100_000


class Sample(NamedTuple):
    """The static facts of a simulation, on which both the draws and the refusals depend."""

    paths: int
    has_one_table: bool  #: Whether the independent increments have the same law in every period.


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_refusals(sample: Sample, model: Model, times: Array) -> tuple[Model, Array]:
    """The model and the times, without the derivatives that the paths would get wrong."""
    return model, times


@partial(with_refusals.defjvp, symbolic_zeros=True)
def _refuse(sample: Sample, primals: tuple[Model, Array], tangents: PyTree) -> PyTree:
    moving = moving_leaves(tangents)
    leaves, structure = jax.tree.flatten(tangents)
    refused, doubtful = map(jax.tree.leaves, _verdicts(sample, *stop_gradient(primals)))
    if not any(map(is_traced, refused + doubtful)):
        _report(
            primals[0],
            refused=[i for i in moving if np.any(refused[i])],
            doubtful=[i for i in moving if np.any(doubtful[i])],
        )
    for i, tangent in moving.items():
        leaves[i] = tangent * jnp.where(refused[i], jnp.nan, 1.0)
    return primals, jax.tree.unflatten(structure, leaves)


def _report(model: Model, refused: list[int], doubtful: list[int]) -> None:
    """Raise or warn for these leaves, if there are any. The one after the model's is the times."""
    by_name = names.values_by_name(model)
    leaf_names = [name for name, value in by_name.items() for _ in jax.tree.leaves(value)]

    def listed(leaves: list[int]) -> str:
        return ", ".join(dict.fromkeys([*leaf_names, "times"][i] for i in leaves))

    if refused:
        raise ValueError(
            f"simulate has no derivative by {listed(refused)} at these values: a change moves "
            "probability to or through values that are hardly ever drawn. That is so at a "
            f"correlation of ±1, where 2·kappa·theta/sigma² is under {_REFUSED_FELLER_RATIO}, and "
            "for jumps that are very rare, very large or of nearly one size. Move the model off "
            "that edge, or differentiate by the other parameters only"
        )
    if doubtful:
        checks.warn(
            f"2·kappa·theta/sigma² is under {_DOUBTFUL_FELLER_RATIO}, so a few paths carry the "
            f"derivatives by {listed(doubtful)}. They are often a tenth too small, even on many "
            "paths, and their standard errors do not show it"
        )


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _verdicts(sample: Sample, model: Model, times: Array) -> tuple[PyTree, PyTree]:
    """For each parameter and for the times, whether its derivative is refused, and is doubtful."""
    model, never = jax.tree.map(partial(jnp.asarray, dtype=float), model), jnp.zeros((), bool)
    refused = _degenerate_parameters(model, times[-1], _REFUSED_FELLER_RATIO), never
    doubtful = _degenerate_parameters(model, times[-1], _DOUBTFUL_FELLER_RATIO), never
    if sources_of(model, None).increments is not None:
        refused = jax.tree.map(jnp.logical_or, refused, _flows_across_gap(sample, model, times))
    return refused, doubtful


def _degenerate_parameters(model: Model, horizon: Array, feller_ratio: float) -> Model:
    """Whether each parameter enters a singular correlation, or a variance under Feller's ratio.

    A user's model may compute those from parameters of its own. So the quantities that are affected
    are added up, and a parameter is affected if that sum has a derivative by it.
    """

    def sum_of_affected(model: Model) -> Array:
        sources, total = sources_of(model, None), jnp.zeros(())
        if sources.lognormal is not None:
            total += _if_singular(sources.lognormal.rho)
        for source in sources.variances:
            v0, piece = source.factor.v0, source.factor._pieces_between(0.0, horizon)
            inflow, is_reached = piece.kappa * piece.theta, piece.duration > 0
            # If κθ were 0, the variance would be 0 by the horizon with this `chance`.
            kappa = jnp.maximum(piece.kappa, epsilon())
            grown_time = jnp.expm1(kappa * horizon) / kappa
            chance = jnp.exp(-2 * v0 / (piece.sigma**2 * grown_time))
            is_near_zero = (2 * inflow < feller_ratio * piece.sigma**2) & is_reached
            is_near_zero &= chance > _NEGLIGIBLE_CHANCE
            total += jnp.where(is_near_zero, v0 + piece.kappa + inflow + piece.sigma, 0).sum()
            total += (is_reached * _if_singular(piece.rho, *(source.second or ()))).sum()
        return total

    return jax.tree.map(lambda slope: slope != 0, jax.grad(sum_of_affected)(model))


def _if_singular(first: Array, second: Array | float = 0.0, third: Array | float = 0.0) -> Array:
    """The determinant of a matrix with these three correlations if it is singular, and else 0."""
    determinant = 1 + 2 * first * second * third - first**2 - second**2 - third**2
    return jnp.where(determinant <= 4 * epsilon(), determinant, 0)


def _flows_across_gap(sample: Sample, model: Model, times: Array) -> tuple[Model, Array]:
    """For each parameter, and for the times, whether the draws would miss its flow of probability.

    The flow through a point x is the derivative of S(x). Divided by the probability of the cell at
    x, it is the derivative of a draw there. A cell is missed if one draw in it would outweigh all
    the others together.
    """
    draws = max(sample.paths, _MIN_PATHS) * float(len(times))

    def missed_and_whole(period: Array) -> PyTree:
        start, end = period

        def survival(model: Model, end: Array) -> tuple[Array, Table]:
            increments = sources_of(model, None).increments
            assert increments is not None
            table = increments.table(start, end)
            return table.survival, table

        flows, table = jax.jacfwd(survival, argnums=(0, 1), has_aux=True)(model, end)
        # A payoff moves with the spot, and so hardly at all where that is near 0.
        spots = jnp.exp(table.low + table.width * jnp.arange(len(table.masses)))
        weights = table.width * spots * (end > start)

        def of_leaf(flow: Array) -> Array:
            of_forward = jnp.moveaxis(flow, 0, -1) * weights
            sizes = jnp.abs(of_forward)
            whole = sizes.sum(axis=-1)
            is_missed = sizes > draws * whole[..., None] * table.masses
            # No parameter moves the forward, so the flows weighted by the spot sum to 0. What they
            # sum to instead has passed an end of the table, and is missed too.
            beyond = jnp.abs(of_forward.sum(axis=-1))
            return jnp.stack([jnp.where(is_missed, sizes, 0).sum(axis=-1) + beyond, whole], axis=-1)

        return jax.tree.map(of_leaf, flows)

    periods = jnp.stack([jnp.append(0, times[:-1]), times], axis=1)
    by_period = lax.map(missed_and_whole, periods[-1:] if sample.has_one_table else periods)
    totals = jax.tree.map(partial(jnp.sum, axis=0), by_period)
    return jax.tree.map(lambda total: total[..., 0] > _MAX_MISSED_SHARE * total[..., 1], totals)
