"""The refusal of derivatives that no sample of paths can estimate.

The derivative of a draw is an unbiased estimate wherever probability flows through values that are
drawn. It fails where a parameter moves probability across a gap in the law, as an intensity does
for jumps of one size, or opens a direction in which nothing is random yet, as ρ does at ±1. The
estimate would then be too small without any sign of it. So the rule here raises an error for such a
parameter, or under tracing makes its derivative NaN.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.models import names
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, is_traced, standard_promotion, stop_gradient
from jaxcos.numerics.rules import moving_leaves
from jaxcos.numerics.types import PyTree
from jaxcos.simulation.decomposition import sources_of
from jaxcos.simulation.inversion import Table

# A variance whose 2κθ/σ² is under this all but never leaves 0, though a larger κθ would make it.
_MIN_FELLER_RATIO = 1e-4
# A derivative is refused if the draws would miss more than this share of the flow of probability.
_MAX_MISSED_SHARE = 0.01
# A small sample is judged as one of this many paths, since it may be one of many such.
_MIN_PATHS = 100_000


class Sample(NamedTuple):
    """What the refusals depend on, beside the model and the times."""

    paths: int
    has_one_table: bool


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_refusals(sample: Sample, model: Model, times: Array) -> tuple[Model, Array]:
    """The model and the times, without the derivatives that the paths would get wrong."""
    return model, times


@partial(with_refusals.defjvp, symbolic_zeros=True)
def _refuse(sample: Sample, primals: tuple[Model, Array], tangents: PyTree) -> PyTree:
    moving = moving_leaves(tangents)
    leaves, structure = jax.tree.flatten(tangents)
    flags = jax.tree.leaves(_cannot_be_estimated(sample, *stop_gradient(primals)))
    if not any(map(is_traced, flags)):
        _raise_if_any(primals[0], [i for i in moving if np.any(flags[i])])
    for i, tangent in moving.items():
        leaves[i] = tangent * jnp.where(flags[i], jnp.nan, 1.0)
    return primals, jax.tree.unflatten(structure, leaves)


def _raise_if_any(model: Model, refused: list[int]) -> None:
    """Raise ValueError if there are refused leaves. The one after the model's is the times."""
    if not refused:
        return
    by_name = names.values_by_name(model)
    leaf_names = [name for name, value in by_name.items() for _ in jax.tree.leaves(value)]
    listed = ", ".join(dict.fromkeys([*leaf_names, "times"][i] for i in refused))
    raise ValueError(
        f"simulate has no derivative by {listed} at these values: a change moves probability "
        "to or through values that are never or hardly ever drawn. That is so at a correlation of "
        "±1, at kappa × theta = 0, and for jumps that are very rare or of nearly one size. Move "
        "the model off that edge, or differentiate by the other parameters only"
    )


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _cannot_be_estimated(sample: Sample, model: Model, times: Array) -> tuple[Model, Array]:
    """For each parameter, and for the times, whether its derivative must be refused."""
    model = jax.tree.map(partial(jnp.asarray, dtype=float), model)
    on_edge = jax.tree.map(lambda slope: slope != 0, jax.grad(_sum_of_degenerate)(model))
    if sources_of(model, None).increments is None:
        return on_edge, jnp.zeros((), bool)
    across_gap, of_times = _flows_across_gap(sample, model, times)
    return jax.tree.map(jnp.logical_or, on_edge, across_gap), of_times


def _sum_of_degenerate(model: Model) -> Array:
    """The sum of the quantities that are on an edge. Its gradient shows what they depend on."""
    sources, total = sources_of(model, None), jnp.zeros(())
    if sources.lognormal is not None:
        total += _if_singular(sources.lognormal.rho)
    for source in sources.variances:
        piece = source.factor._pieces_between(0.0, 0.0)
        inflow = piece.kappa * piece.theta
        is_absorbed = 2 * inflow < _MIN_FELLER_RATIO * piece.sigma**2
        total += jnp.where(is_absorbed, inflow, 0).sum()
        total += jnp.where(is_absorbed[0] & (source.factor.v0 == 0), source.factor.v0, 0)
        total += _if_singular(piece.rho, *(source.second or ())).sum()
    return total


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
        start, end = period[0], jnp.where(period[1] > period[0], period[1], period[0] + 1)

        def survival(model: Model, end: Array) -> tuple[Array, Table]:
            increments = sources_of(model, None).increments
            assert increments is not None
            table = increments.table(start, end)
            return table.survival, table

        flows, table = jax.jacfwd(survival, argnums=(0, 1), has_aux=True)(model, end)
        # A payoff moves with the spot, and so hardly at all where that is near 0.
        spots = jnp.exp(table.low + table.width * jnp.arange(len(table.masses)))
        weights = table.width * spots * (period[1] > period[0])

        def of_leaf(flow: Array) -> Array:
            of_forward = jnp.moveaxis(flow, 0, -1) * weights
            sizes = jnp.abs(of_forward)
            whole = sizes.sum(axis=-1)
            is_missed = sizes > draws * whole[..., None] * table.masses
            # The flows leave the forward as it is, unless some pass an end of the table.
            beyond = jnp.abs(of_forward.sum(axis=-1))
            return jnp.stack([jnp.where(is_missed, sizes, 0).sum(axis=-1) + beyond, whole], axis=-1)

        return jax.tree.map(of_leaf, flows)

    periods = jnp.stack([jnp.append(0, times[:-1]), times], axis=1)
    by_period = lax.map(missed_and_whole, periods[-1:] if sample.has_one_table else periods)
    totals = jax.tree.map(partial(jnp.sum, axis=0), by_period)
    return jax.tree.map(lambda total: total[..., 0] > _MAX_MISSED_SHARE * total[..., 1], totals)
