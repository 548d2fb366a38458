"""The optimally damped contour integral, for the options that ask for it."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods.base import Estimate, Method, epsilon
from jaxcos.methods.hyperbola import Hyperbola, choose_hyperbola
from jaxcos.methods.integrand import DERIVATIVE_SLACK, Integrand
from jaxcos.methods.survey import Survey, survey

_NODES = 64
_MOST_NODES = 1 << 15


class Accuracy(NamedTuple):
    absolute: float  # In the payoff's unit.
    relative: float | None  # To the out-of-the-money value, if that is wanted too.

    def allowed(self, unit: Array, value: Array) -> Array:
        if self.relative is None:
            return self.absolute * unit
        return jnp.minimum(self.absolute * unit, self.relative * jnp.abs(value))

    def is_met(self, error: Array, unit: Array, value: Array) -> Array:
        return error <= self.allowed(unit, value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LordKahl(Method):
    """The contour integral with Lord and Kahl's optimal damping, for each option on its own.

    It is slower than the series, and keeps its relative accuracy far out of the money.
    """

    def estimate(self, integrand: Integrand, maturity: Array, z: Array) -> Estimate:
        found, tol = jax.vmap(partial(survey, integrand))(maturity), self.working_tol
        judged = Accuracy(tol, min(1e3 * tol, 3e-3) if integrand.request.wings else None)
        return integrate(integrand, maturity, found, z, ~jnp.isnan(z), judged, Accuracy(tol, tol))


def integrate(
    integrand: Integrand,
    maturity: Array,
    found: Survey,
    z: Array,
    pending: Array,
    accuracy: Accuracy,
    aim: Accuracy | None = None,
) -> Estimate:
    """Value the `pending` options of some rows, a few at a time.

    With none pending the loop makes no trip, which costs nothing even under `vmap`, where a
    `cond` would run both branches.
    """
    count, batch = len(integrand.plain(1)), min(z.size, integrand.request.tuning.contours)
    one = jax.vmap(partial(_integrate_one, integrand, aim or accuracy), out_axes=1)

    def next_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, table = state
        wanted, index = lax.top_k(left, batch)
        # Spare lanes repeat the first option, so that they add no nodes.
        index = jnp.where(wanted > 0, index, index[0])
        rows = jax.tree.map(lambda x: x[index // z.shape[1]], (maturity, found))
        return left.at[index].set(0), table.at[:, index].set(one(*rows, z.ravel()[index]))

    start = (pending.ravel().astype("float32"), jnp.zeros_like(z, shape=(count + 3, z.size)))
    table = lax.while_loop(lambda state: state[0].max() > 0, next_batch, start)[1]
    table = table.reshape(-1, *z.shape)
    columns, (log_scale, cut, quadrature) = table[:count], table[count:]

    scale, unit = jnp.exp(log_scale), integrand.payoff.unit(z)
    if integrand.payoff.order:
        unit = jnp.maximum(jnp.abs(columns[0]) * scale, 1)
    converged = accuracy.is_met(cut + quadrature, unit * jnp.exp(-log_scale), columns[0])
    terms = jnp.zeros_like(z, "int32")
    return Estimate(columns, log_scale, cut * scale, quadrature * scale, terms, converged)


def _integrate_one(
    integrand: Integrand, aim: Accuracy, maturity: Array, found: Survey, z: Array
) -> Array:
    """The columns, their log scale, and the errors from the path's end and from its step.

    The trapezoid rule converges geometrically on a hyperbola, so the change from halving the
    step is a generous bound on the error.
    """
    payoff, orders = integrand.payoff, integrand.strike_orders(1)
    negligible = 0.0 if aim.relative else 1e-3 * aim.absolute
    path = choose_hyperbola(integrand, maturity, found, z, negligible)
    unit = payoff.unit(z) * jnp.exp(-path.log_scale)

    # A path between the poles at 0 and 1 misses the residue of one of them.
    if payoff.growth:
        residue = jnp.where(z < 0, jnp.exp(z), jnp.where(orders == 0, 1.0, 0.0))
    else:
        residue = jnp.where((z < 0) & (orders == 0), 1.0, 0.0)
    residue = jnp.where(path.middle & integrand.plain(1), residue, 0)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        nodes, old, _, _ = state
        first, added = nodes == 0, jnp.maximum(nodes, _NODES)
        total, mass, unresolved = _trapezoid(integrand, maturity, z, path, added, first)
        total += residue
        value = jnp.where(first, total, 0.5 * (old + total))
        change = jnp.where(first, jnp.inf, jnp.abs(value - old))
        # The exponent is the small difference of terms as large as sz.
        rounding = epsilon() * (8 + jnp.abs(path.vertex * z)) * (mass + residue)
        excess = (change - rounding - 1e3 * aim.absolute * jnp.abs(value)) / DERIVATIVE_SLACK
        error = jnp.maximum(change[0] + unresolved, jnp.max(excess))
        floor = rounding[0] + found.noise * mass[0]
        scale = jnp.maximum(unit, jnp.abs(value[0])) if payoff.order else unit
        unfinished = first | (error > jnp.maximum(0.25 * aim.allowed(scale, value[0]), floor))
        return nodes + added, value, error + floor, unfinished & (nodes + added < _MOST_NODES)

    zero = jnp.zeros_like(z)
    start = (zero, zero + residue, zero, zero == 0)
    _, columns, error, _ = lax.while_loop(lambda state: state[3], halve, start)
    return jnp.concatenate([columns, jnp.stack([path.log_scale, path.cut, error])])


def _trapezoid(
    integrand: Integrand, maturity: Array, z: Array, path: Hyperbola, nodes: Array, first: Array
) -> tuple[Array, Array, Array]:
    """The rule on the first grid or on a grid's midpoints: Σf, Σ|f|, and Σ|f| where f aliases."""
    payoff, step = integrand.payoff, path.end / nodes

    def add_nodes(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, total, mass, unresolved = state
        y = step * (done + jnp.where(first, 0, 0.5) + jnp.arange(_NODES, dtype=z.dtype))
        w, slope = path.at(y)
        rate = payoff.growth - w
        columns, exponent = integrand.columns(w, maturity, rate * z - path.log_scale)
        weight = payoff.transform(-w) * slope * (jnp.where(y == 0, 0.5, 1) * step / math.pi)
        f = integrand.by_strike(columns * weight[None], rate)
        size = jnp.abs(f.real) + jnp.abs(f.imag)
        # Two grids that both miss an oscillation can agree by chance.
        aliased = jnp.where(jnp.abs(exponent.imag) * step > 2 * math.pi, size[0], 0)
        return done + _NODES, total + f.imag, mass + size, unresolved + aliased

    zeros = jnp.zeros_like(z, shape=(len(integrand.plain(1)), _NODES))
    start = (0 * nodes, zeros, zeros, zeros[0])
    _, total, mass, unresolved = lax.while_loop(lambda state: state[0] < nodes, add_nodes, start)
    return total.sum(axis=1), mass.sum(axis=1), unresolved.sum()
