"""The damped contour integral, for each option on its own.

With y = ln(F_T/F_0) and z = ln(K/F), a value is the integral over w of E[e^(wy)] e^((growth − w)z)
times the payoff's transform at −w. The contour is a hyperbola w(t), which is symmetric about the
real axis, so only its upper half t ≥ 0 is summed.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods import inexact
from jaxcos.methods.base import Method, Settings
from jaxcos.methods.characteristic import DERIVATIVE_TOL_FACTOR, Phi
from jaxcos.methods.hyperbola import MIDDLE, Crossing, Hyperbola, choose_hyperbola, point_and_slope
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.ragged import Rows, ragged_sum

# The nodes are summed in blocks of this many, so that one loop of fixed shape serves every grid.
_BLOCK = 32
# With at most this many options, all are evaluated on every grid, finished or not. Leaving out the
# finished ones would take longer to compile than it saves.
_MAX_SIDE_BY_SIDE = 32
# The grids have 3, 5, 8, ... blocks, which are Fibonacci's numbers. The last limits the work on an
# option that does not converge, to about 20,000 nodes a grid.
_BEFORE_FIRST_GRID = 2
_FIRST_GRID = 3
_LAST_GRID = 610
# The refinement stops at this share of the error allowed. The rest is left for the end of the
# contour that is cut off, and for errors of φ.
_QUADRATURE_SHARE = 0.5
# A derivative may be far larger than the payoff's unit. So besides its absolute tolerance, it may
# have a relative error of this multiple of the tolerance.
_DERIVATIVE_RELATIVE_FACTOR = 1e3
# Empirical allowances for rounding, in machine epsilons: of a value of the integrand apart from its
# exponent, and of the residue.
_INTEGRAND_EPSILONS = 8
_RESIDUE_EPSILONS = 4
# The refinement also stops within this multiple of one grid's rounding error, since the error
# estimate holds that rounding three times: in each of two grids, and as an allowance of its own.
_ROUNDING_MULTIPLE = 3
# The points of a contour at which a numerically solved φ is asked for its error. Each costs a
# further solution, so they are few.
_ERROR_SAMPLES = 24


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LordKahl(Method):
    """The contour integral with Lord and Kahl's (2007) optimal damping, for each option on its own.

    It is slower than the series, and keeps its relative accuracy far out of the money, so use it
    for tiny prices and for cross-checks. It has no settings. Its `error` is an estimate, from the
    difference between two grids, and `converged` compares that with 1e-10 × discount ×
    max(forward, strike).

    Examples:
        >>> import jaxcos as jc
        >>> tiny = jc.price(jc.Black(0.2), 1000, 1.0, forward=100, method=jc.LordKahl())
        >>> print(f"{float(tiny):.3e}")
        3.059e-30
    """

    has_series: ClassVar[bool] = False
    has_contour: ClassVar[bool] = True

    def contour(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, z: Array, wings: bool
    ) -> Solution:
        target = settings._replace(relative=settings.absolute)
        return integrate(phi, payoff, strip, z, settings, target, optimal_damping=True)


class _Refinement(NamedTuple):
    """The state of the loop over ever finer grids."""

    blocks: Array  #: The size of the next grid.
    previous_blocks: Array  #: The size of the grid before that.
    columns: Array  #: Each option's value and derivatives, on the last grid that it needed.
    error: Array
    unfinished: Array


def integrate(
    phi: Phi,
    payoff: Payoff,
    strip: Strip,
    z: Array,
    settings: Settings,
    target: Settings,
    optimal_damping: bool,
) -> Solution:
    """The out-of-the-money values at a column of log-strikes, one for each maturity of `phi`.

    The grids are refined until they meet `target`, and an option has converged if it meets
    `settings`, which may be looser. `optimal_damping` keeps the relative accuracy of small values.

    The trapezoid rule converges geometrically on a hyperbola, so the change from one grid to a
    finer one is a generous estimate of the error. Nested grids would be cheaper. But jumps make
    the integrand oscillate, and nested grids can alias that alike and agree on a wrong value.
    """
    path = choose_hyperbola(phi, payoff, strip, z, None if optimal_damping else target.absolute)
    zero = jnp.zeros_like(z)
    log_scale = zero + path.crossing.log_scale
    residue = jnp.where(path.crossing.vertex == MIDDLE, payoff.residue(phi, z), 0)
    residue = jnp.broadcast_to(residue, (phi.count, *z.shape))

    # The integrand's exponent is the small difference of terms as large as wz, and its absolute
    # rounding error is the integrand's relative one.
    rounding = epsilon() * (_INTEGRAND_EPSILONS + jnp.abs(path.crossing.vertex * z))
    noise = _cf_noise(phi, payoff, strip, z, path)
    noise += _RESIDUE_EPSILONS * epsilon() * jnp.abs(residue[0])

    def unit(value: Array) -> Array:
        """The payoff's unit, divided by e^log_scale as the values are."""
        return payoff.unit(z, value * jnp.exp(log_scale)) * jnp.exp(-log_scale)

    def refine(state: _Refinement) -> _Refinement:
        blocks = jnp.where(state.unfinished, state.blocks, 0)
        integral, uncertainty = _trapezoid(phi, payoff, strip, z, path, blocks, rounding)
        columns = integral + residue
        change = jnp.abs(columns - state.columns)
        error = change[0] + uncertainty[0]
        if phi.count > 1:
            # The derivatives must settle too, as far as the rounding of two grids lets them.
            excess = change - 2 * uncertainty
            excess -= _DERIVATIVE_RELATIVE_FACTOR * target.absolute * jnp.abs(columns)
            error = jnp.maximum(error, excess.max(axis=0) / DERIVATIVE_TOL_FACTOR)
        attainable = _ROUNDING_MULTIPLE * rounding * path.mass + noise
        wanted = _QUADRATURE_SHARE * target.allowed(unit(columns[0]), columns[0])
        goal = jnp.maximum(wanted, attainable)
        # A finished option keeps its value, so that it does not depend on the others in its batch.
        # The first grid has none before it to be compared with, so it finishes no option.
        return _Refinement(
            blocks=state.blocks + state.previous_blocks,
            previous_blocks=state.blocks,
            columns=jnp.where(state.unfinished, columns, state.columns),
            error=jnp.where(state.unfinished, error + noise, state.error),
            unfinished=state.unfinished
            & ((state.blocks == _FIRST_GRID) | ((error > goal) & (state.blocks < _LAST_GRID))),
        )

    start = _Refinement(
        blocks=jnp.asarray(_FIRST_GRID, "int32"),
        previous_blocks=jnp.asarray(_BEFORE_FIRST_GRID, "int32"),
        columns=jnp.zeros_like(z, shape=residue.shape),
        error=zero,
        unfinished=~jnp.isnan(z),
    )
    end = lax.while_loop(lambda state: state.unfinished.any(), refine, start)
    columns = end.columns
    # The scaled unit may be infinite, and 0 times that would be NaN.
    error = end.error + jnp.where(strip.cf_error == 0, 0, strip.cf_error * unit(columns[0]))
    converged = path.tail_error + error <= settings.allowed(unit(columns[0]), columns[0])
    return Solution(columns, log_scale, path.tail_error, error, zero.astype("int32"), converged)


def _cf_noise(phi: Phi, payoff: Payoff, strip: Strip, z: Array, path: Hyperbola) -> Array:
    """The error of the integral from rounding, or from a numerical scheme, inside `log_cf`.

    `strip.noise` has a scheme's error on the real axis of u. It differs along the contour, so it is
    sampled again here.
    """
    if strip.rounding is None:
        return strip.noise * path.mass
    # This is the midpoint rule in a variable s from 0 to 1, with t = end × s(1 + 3s)/4. The samples
    # are then densest near the real axis, where the integrand is largest.
    s = (jnp.arange(_ERROR_SAMPLES, dtype=z.dtype)[None] + 0.5) / _ERROR_SAMPLES
    w, slope = point_and_slope(path.crossing, path.tilt, path.end * s * (1 + 3 * s) / 4)
    weights = jnp.abs(payoff.transform(-w) * slope) * path.end * (1 + 6 * s) / (4 * _ERROR_SAMPLES)
    log_factor = (payoff.growth - w.real) * z - path.crossing.log_scale
    weights = jnp.where(w.imag <= strip.max_frequency, weights, 0)
    scheme_error = inexact.on_contour(phi, w, log_factor, weights)
    return strip.rounding * path.mass + scheme_error


def _trapezoid(
    phi: Phi,
    payoff: Payoff,
    strip: Strip,
    z: Array,
    path: Hyperbola,
    blocks: Array,
    rounding: Array,
) -> tuple[Array, Array]:
    """The trapezoid rule on each option's number of `blocks` of nodes, and its sum's uncertainty.

    A node adds its relative `rounding` to the uncertainty. Where the integrand oscillates too fast
    for the grid, a node adds its whole size, since two such grids can agree by chance.
    """
    # The irrational √2 keeps the steps of any two grids from having a simple ratio.
    step = path.end / (_BLOCK * blocks.astype(z.dtype) - math.sqrt(2))

    def block_sum(rows: Rows, block: Array) -> Array:
        crossing = Crossing._make(x[rows] if jnp.ndim(x) else x for x in path.crossing)
        own_step = step[rows]
        node = _BLOCK * block + jnp.arange(_BLOCK, dtype=block.dtype)
        t = own_step * node.astype(z.dtype)
        w, slope = point_and_slope(crossing, path.tilt[rows], t)
        shift = el.scale(payoff.growth - w, z[rows]) - crossing.log_scale
        moments, exponent = phi[rows].moments(w, shift)
        kernel = payoff.transform(-w) * slope
        weight = jnp.where(t == 0, 0.5, 1) * own_step / math.pi
        terms = moments * el.scale(kernel, weight)
        if not phi.is_trusted:
            terms = jnp.where(w.imag <= strip.max_frequency[rows], terms, 0)
        # The phase grows about like e^t, so one step changes it by about step times itself.
        is_unresolved = jnp.abs(exponent.imag) * own_step > 2 * math.pi
        uncertain_share = jnp.where(is_unresolved, 1, rounding[rows])
        # One complex array carries both sums: the integral, and its uncertainty.
        return lax.complex(terms.imag, (abs(terms.real) + abs(terms.imag)) * uncertain_share)

    # The options that have any blocks all have the same number, and the others' sums are not used.
    blocks_at_once = len(z) if len(z) > _MAX_SIDE_BY_SIDE else None
    sums = ragged_sum(block_sum, blocks[:, 0], blocks_at_once, _BLOCK).sum(axis=2, keepdims=True)
    return sums.real, sums.imag
