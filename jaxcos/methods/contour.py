"""The optimally damped contour integral, for the options that ask for it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.methods.base import Accuracy, Estimate, Method, epsilon
from jaxcos.methods.hyperbola import Hyperbola, choose_hyperbola, trace
from jaxcos.methods.integrand import DERIVATIVE_SLACK, Integrand
from jaxcos.methods.survey import Survey, survey

_BLOCK = 32
_FIRST_GRID = 3 * _BLOCK
_LAST_GRID = 610 * _BLOCK


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LordKahl(Method):
    """The contour integral with Lord and Kahl's optimal damping, for each option on its own.

    It is slower than the series, and keeps its relative accuracy far out of the money.
    """

    def estimate(self, integrand: Integrand, maturity: Array, z: Array) -> Estimate:
        found = survey(integrand, maturity)
        accuracy = self.accuracy(integrand)
        aim = accuracy._replace(relative=accuracy.absolute)
        return integrate(integrand, maturity, found, z, ~jnp.isnan(z), accuracy, aim)


def integrate(
    integrand: Integrand,
    maturity: Array,
    found: Survey,
    z: Array,
    pending: Array,
    accuracy: Accuracy,
    aim: Accuracy,
) -> Estimate:
    """Value the `pending` options of some rows, a few at a time, to `aim`; judge by `accuracy`.

    With none pending the loop makes no trip, which costs nothing even under `vmap`, where a
    `cond` would run both branches.
    """
    count, lanes = len(integrand.plain(1)), min(z.size, integrand.request.tuning.contours)

    def next_batch(table: Array) -> Array:
        # Options are dealt to the lanes in turn. A lane with none left repeats another's.
        ticket = table[-1].reshape(-1, lanes).max(axis=0)
        trip = ticket.max()
        index = jnp.where(ticket > 0, ticket, trip).astype("int32") - 1
        by_row = jnp.stack([maturity, *found]).at[:, lax.div(index, np.int32(z.shape[1]))]
        maturities, *facts = by_row.get(mode="clip", wrap_negative_indices=False)
        strikes = z.ravel().at[index].get(mode="clip", wrap_negative_indices=False)
        results = _integrate_lanes(
            integrand, aim, maturities, Survey(*facts), strikes[:, None], trip
        )
        return table.at[:, index].set(results, mode="clip", wrap_negative_indices=False)

    # The table's last row numbers the options still to do from 1.
    tickets = jnp.where(pending.ravel(), jnp.arange(1, z.size + 1, dtype=z.dtype), 0)
    table = jnp.pad(tickets[None], ((count + 3, 0), (0, -z.size % lanes)))
    table = lax.while_loop(lambda table: table[-1].max() > 0, next_batch, table)
    table = table[:, : z.size].reshape(-1, *z.shape)
    columns, (log_scale, cut, quadrature, _) = table[:count], table[count:]

    unit = integrand.payoff.unit(z, columns[0] * jnp.exp(log_scale)) * jnp.exp(-log_scale)
    converged = cut + quadrature <= accuracy.allowed(unit, columns[0])
    terms = jnp.zeros_like(z, "int32")
    return Estimate(columns, log_scale, cut, quadrature, terms, converged)


def _integrate_lanes(
    integrand: Integrand, aim: Accuracy, maturity: Array, found: Survey, z: Array, trip: Array
) -> Array:
    """The table's rows: the columns, their log scale, the errors from the end and the step, and 0.

    The trapezoid rule converges geometrically on a hyperbola, so the change from one grid to
    a finer one is a generous bound on the error. Nested grids would be cheaper, but can alias a
    ripple from jumps in the same way and agree on a wrong value.
    """
    payoff, path = integrand.payoff, choose_hyperbola(integrand, aim, maturity, found, z, trip)
    log_scale, undifferentiated = path.crossing.log_scale, integrand.strike_orders(3) == 0

    # A path between the poles at 0 and 1 misses the residue of one of them.
    if payoff.growth:
        residue = jnp.where(z[None] < 0, jnp.exp(z)[None], undifferentiated * 1.0)
    else:
        residue = jnp.where(z[None] < 0, undifferentiated * 1.0, 0)
    between = jnp.broadcast_to(path.crossing.vertex == 0.5, z.shape)
    residue = jnp.where(between[None] & integrand.plain(3), residue, 0)

    # The exponent is the small difference of terms as large as sz.
    rounding = epsilon() * (8 + jnp.abs(path.crossing.vertex * z))
    noise = found.noise[:, None] * path.mass + 4 * epsilon() * residue[0]

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        nodes, previous, old, old_error, unfinished = state
        total, doubt = _trapezoid(integrand, maturity, z, path, nodes, rounding)
        value = total + residue
        change = jnp.abs(value - old)
        error = change[0] + doubt[0]
        if len(value) > 1:
            excess = change - 2 * doubt - 1e3 * aim.absolute * jnp.abs(value)
            error = jnp.maximum(error, excess.max(axis=0) / DERIVATIVE_SLACK)
        unit = payoff.unit(z, value[0] * jnp.exp(log_scale)) * jnp.exp(-log_scale)
        enough = jnp.maximum(0.5 * aim.allowed(unit, value[0]), 3 * rounding * path.mass + noise)
        # A finished option keeps its value, so that it does not depend on its neighbours.
        return (
            nodes + previous,
            nodes,
            jnp.where(unfinished[None], value, old),
            jnp.where(unfinished, error + noise, old_error),
            unfinished & ((nodes == _FIRST_GRID) | (error > enough) & (nodes < _LAST_GRID)),
        )

    # The grids have 3, 5, 8, 13, ... blocks of nodes.
    zero = jnp.zeros_like(z)
    sizes = (jnp.asarray(float(nodes), float) for nodes in (_FIRST_GRID, 2 * _BLOCK))
    start = (*sizes, jnp.zeros_like(z, shape=residue.shape), zero, zero == 0)
    _, _, columns, error, _ = lax.while_loop(lambda state: state[-1].any(), refine, start)
    return jnp.concatenate([columns, jnp.stack([zero + log_scale, path.cut, error, zero])])[..., 0]


def _trapezoid(
    integrand: Integrand, maturity: Array, z: Array, path: Hyperbola, nodes: Array, rounding: Array
) -> tuple[Array, Array]:
    """The rule on one grid, and the part of it that is in doubt.

    That is its rounding, and all of it wherever the nodes miss an oscillation, since two such
    grids can agree by chance.
    """
    # The root keeps the steps of any two grids from having a simple ratio.
    payoff, step = integrand.payoff, path.end / (nodes - math.sqrt(2))

    def add_nodes(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, sums = state
        crossing, tilt, x, h = el.in_loop((path.crossing, path.tilt, z, step), done)
        y = h * (done + jnp.arange(_BLOCK, dtype=z.dtype))[None]
        w, slope = trace(crossing, tilt, y)
        rate = payoff.growth - w
        shift = el.scale(rate, x) - crossing.log_scale
        columns, exponent = integrand.columns(w, maturity, shift, done)
        weight = el.scale(payoff.transform(-w) * slope, jnp.where(y == 0, 0.5, 1) * h / math.pi)
        f = integrand.by_strike(columns * weight[None], rate)
        share = jnp.where(jnp.abs(exponent.imag) * h > 2 * math.pi, 1, rounding)[None]
        # Both sums travel as one complex number, so that one kernel computes them.
        return done + _BLOCK, sums + lax.complex(f.imag, (abs(f.real) + abs(f.imag)) * share)

    start = (0 * nodes, jnp.zeros_like(z, complex, (len(integrand.plain(1)), len(z), _BLOCK)))
    sums = lax.while_loop(lambda state: state[0] < nodes, add_nodes, start)[1]
    sums = sums.sum(axis=2, keepdims=True)
    return sums.real, sums.imag
