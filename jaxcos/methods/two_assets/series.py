"""A leg under any φ: the Fourier series of the density on its rectangle, against the payoff.

The payoff's coefficients are exact in z, and integrated along the boundary in t. The series ends in
a smooth taper. It then converges fast wherever the price is smooth in the amounts, even if the law
has no density. Each direction grows until the terms under its taper no longer matter.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, Trial, Verdict, Workload
from jaxcos.methods.two_assets.boundary import Curve, Pieces, cut, integrate
from jaxcos.methods.two_assets.faults import breaks_on_rays, log_phi
from jaxcos.methods.two_assets.frame import Frame, find_frame, frequencies
from jaxcos.methods.two_assets.leg import Leg, LegSolver, LegTask, Roles
from jaxcos.methods.two_assets.ripples import unseen_ripples
from jaxcos.methods.two_assets.taper import TILE, Taper
from jaxcos.models.base import Model, is_user_defined
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, float_type, single_precision
from jaxcos.numerics.evaluation import computed_once
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import varying_like

# The work on m × n tiles goes as mn(m + n). This much takes a few seconds. In float32,
# rounding outweighs what the terms add much sooner.
_MOST_WORK, _MOST_SINGLE_WORK = 250_000, 16_000


class Grid(NamedTuple):
    beta: Any
    low: Any  # This and the next two hold t, then z.
    period: Any
    tiles: Any
    pieces: Pieces


class _Range(NamedTuple):
    frame: Frame
    allowed: Array  # The error of the series in each of its two directions, per unit of A.


class _Indicators(NamedTuple):
    errors: Array  # From ending the series in t and in z, per unit of A.
    period: Array


@dataclasses.dataclass(frozen=True)
class DoubleSeries(LegSolver):
    """A level is the number of tiles in t and in z. Each grows until its own error is small."""

    @property
    def workload(self) -> Workload:
        return Workload.DOUBLE_SERIES

    def grid_inputs(self, task: LegTask) -> LegTask:
        return task

    def choose_grid(self, model: Model, inputs: LegTask) -> _Range:
        roles, leg = inputs.roles, inputs.leg(model)
        frame = find_frame(roles, leg)
        allowed = jnp.maximum(jnp.maximum(roles.tol / 5, 8 * epsilon()), frame.error / 4)
        if is_user_defined(model):
            breaks = breaks_on_rays(model, leg.maturity, frequencies(roles, 0.0, 0.0, 0.0))
            frame = frame._replace(error=frame.error + breaks.jump_error + breaks.overflow_error)
        return _Range(frame, allowed)

    def first_level(self, task: LegTask, grid: _Range) -> Control:
        """The history is the least error so far."""
        wanted = self.is_wanted(task)
        return Control(jnp.zeros(2) + wanted, wanted, jnp.zeros(()) + np.inf)

    def evaluate(
        self, model: Model, task: LegTask, grid: _Range, level: Array, execution: Execution
    ) -> Trial:
        roles, leg = task.roles, task.leg(model)
        rectangle = _grid(roles, lax.stop_gradient(leg), grid.frame, level)
        value, errors = _sum(roles, leg, rectangle)
        if is_user_defined(model):
            kept = Taper.of(level).centre
            fixed = lax.stop_gradient(leg)
            errors += unseen_ripples(roles, fixed, rectangle.beta, rectangle.period, kept)
        return Trial(task.unit * value, _Indicators(errors, rectangle.period))

    def judge(self, task: LegTask, grid: _Range, control: Control | None, trial: Trial) -> Verdict:
        assert control is not None
        (frame, allowed), (errors, period) = grid, trial.indicators
        tiles, least_error, error, unit = control.level, control.history, errors.sum(), task.unit
        # Rounding in the phases grows with the size of the rectangle.
        rounding = (4 + period.sum() / 3) * epsilon()
        terms = 2 * TILE**2 * tiles.prod()
        solution = Solution.of(
            trial.value, unit * frame.error, unit * (error + rounding), terms, unit * task.tol
        )

        growth = jnp.where(errors > 1e3 * allowed, 2, jnp.where(errors > allowed, 1.3, 1))
        bold, careful = (jnp.ceil(tiles * x) for x in (growth, jnp.minimum(growth, 1.3)))
        tiles = jnp.where(_affordable(bold), bold, careful)
        unfinished = (errors > allowed).any() & _affordable(tiles) & (frame.error < 1e-3)
        # Near rounding, an error that rises is noise, which more terms would only add to.
        unfinished &= (error < 1.5 * least_error) | (least_error > 1e3 * epsilon())
        following = Control(tiles, unfinished, jnp.fmin(error, least_error))
        return Verdict(solution, error < least_error, following)


def _affordable(tiles: Array) -> Array:
    return tiles.prod() * tiles.sum() <= (_MOST_SINGLE_WORK if single_precision() else _MOST_WORK)


def _grid(roles: Roles, leg: Leg, frame: Frame, tiles: Array) -> Grid:
    # Derivatives across a very thin rectangle would be lost in rounding. So it is thin only if a
    # kink of the price is close, which shows as a need for more tiles.
    shear = (1 + jnp.abs(frame.beta)) ** jnp.array([-1.0, 1.0])
    broad = jnp.maximum(0.02 * shear * (frame.high - frame.low)[::-1], 1e-3)
    least = jnp.maximum(broad * jnp.exp(-1.2 * jnp.maximum(tiles - 2, 0)), 100 * epsilon())
    low = jnp.minimum(frame.low, frame.median - 0.5 * least)
    high = jnp.maximum(frame.high, frame.median + 0.5 * least)

    # The taper blurs the density, and its peak must not spill over an edge.
    room = Taper.of(tiles).reach
    longer = jnp.maximum(high - frame.median, frame.median - low)
    period = jnp.maximum(high - low, longer / (1 - room))
    low = jnp.minimum(low, frame.median - room * period)
    curve, high = _curve(roles, leg, frame.beta), low + period
    return Grid(frame.beta, low, period, tiles, cut(curve, low[0], high[0], -high[1], -low[1]))


def _curve(roles: Roles, leg: Leg, beta: Array) -> Curve:
    """The leg pays A(1 − exp(z + h(t)))⁺."""
    a, b, c = leg.amounts(roles)
    return Curve(b / a, c / a, 1 + beta, beta, 0.0, 0.0, roles.join)


def _sum(roles: Roles, leg: Leg, grid: Grid) -> tuple[Array, Array]:
    """The leg per unit of A, and the errors from ending the series in t and in z."""
    curve, taper = _curve(roles, leg, grid.beta), Taper.of(grid.tiles)
    columns, signs = grid.tiles[1].astype("int32"), jnp.array([1.0, -1.0])[:, None, None]

    def add_tile(tile: Array, totals: Array) -> Array:
        corner = TILE * jnp.stack([tile // columns, tile % columns])
        index = (corner[:, None] + jnp.arange(TILE)).astype(float_type())
        u, v = index * (2 * math.pi / grid.period)[:, None]
        either = signs * u[:, None]
        logs = log_phi(leg.model, frequencies(roles, grid.beta, either, v), leg.maturity)
        phi = computed_once(el.exp(logs - 1j * (either * grid.low[0] + v * grid.low[1])))
        cosine, sine = _payoff_coefficients(curve, grid, u, v)
        # The terms at (u, v) and at (−u, v). Those at −v are their conjugates.
        forth, back = phi * (cosine - 1j * signs * sine)
        # The imaginary parts make each measure an envelope, which has no zeros by accident.
        terms = (forth + back).real, (forth - back).imag, (forth + back).imag
        weights = taper.weights(index)
        return totals + dot(jnp.stack([dot(weights[:, 0], x) for x in terms]), weights[:, 1].T)

    zero = varying_like(jnp.zeros((3, 3, 3)), (roles, leg, grid))
    real, odd_in_t, odd_in_z = lax.fori_loop(0, grid.tiles.prod().astype("int32"), add_tile, zero)
    in_t, in_z = jnp.hypot(real[1:, 0], odd_in_t[1:, 0]), jnp.hypot(real[0, 1:], odd_in_z[0, 1:])
    return real[0, 0], jnp.stack([in_t.max(), in_z.max()])


def _payoff_coefficients(curve: Curve, grid: Grid, u: Array, v: Array) -> tuple[Array, Array]:
    """The means over the rectangle of the payoff × exp(−ivz) × cos(ut), and the same with sin."""
    # Real parts come first and imaginary parts second, in real arrays, which vectorise.
    u, v, quarter = jnp.tile(u, 2), jnp.tile(v, 2), np.repeat([0, math.pi / 2], TILE)
    damping = el.reciprocal(1 - 1j * v) * el.cis(jnp.asarray(-quarter, float))
    gain = el.scale(el.times_i(damping), (v > 0) / jnp.where(v > 0, v, 1))

    def panel(t: Array, weights: Array, height: Array, linear: Array) -> Array:
        strike = -height - grid.low[1]
        top = jnp.where(linear, grid.period[1], strike)
        top, rest = top[:, None], (jnp.exp(top - strike) * jnp.expm1(-top))[:, None]
        # The integral of (1 − exp(z − strike)) exp(−ivz) from 0 to the top.
        wave = el.cis(v * top)
        put = gain.real * (wave.real - 1) + gain.imag * wave.imag + damping.real * rest
        put += ((v == 0) & (quarter == 0)) * top
        across = el.cis(u[:, None] * (t - grid.low[0]) - quarter[:, None]).real * weights
        return dot(across, put)

    zero = jnp.zeros((2 * TILE, 2 * TILE))
    table = integrate(panel, zero, curve, grid.pieces, u[-1], v[-1]) / grid.period.prod()
    both = lax.complex(table[:, :TILE], table[:, TILE:])
    return both[:TILE], both[TILE:]
