"""The damped contour integral, for each option on its own."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.methods import inexact
from jaxcos.methods.base import Method, Settings
from jaxcos.methods.characteristic import SLACK, Phi
from jaxcos.methods.hyperbola import Hyperbola, choose_hyperbola, point_and_slope
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.loops import fold

_BLOCK = 32
_ERROR_SAMPLES = 24
# In blocks of nodes. The grids run through Fibonacci's numbers.
_FIRST_GRID, _LAST_GRID = 3, 610


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LordKahl(Method):
    """The contour integral with Lord and Kahl's optimal damping, for each option on its own.

    It is slower than the series, and keeps its relative accuracy far out of the money.
    """

    has_series: ClassVar[bool] = False
    has_contour: ClassVar[bool] = True

    def contour(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, z: Array, wings: bool
    ) -> Solution:
        aim = settings._replace(relative=settings.absolute)
        return integrate(phi, payoff, strip, z, settings, aim, damped=True)


def integrate(
    phi: Phi,
    payoff: Payoff,
    strip: Strip,
    z: Array,
    settings: Settings,
    aim: Settings,
    damped: bool,
) -> Solution:
    """Value a column of options to `aim`, and judge them by `settings`.

    `damped` keeps their relative accuracy. The trapezoid rule converges geometrically on a
    hyperbola, so the change from one grid to a finer one is a generous bound on the error. Nested
    grids would be cheaper, but can alias a ripple from jumps alike and agree on a wrong value.
    """
    path = choose_hyperbola(phi, payoff, strip, z, None if damped else aim.absolute)
    zero = jnp.zeros_like(z)
    log_scale = zero + path.crossing.log_scale
    residue = jnp.where(path.crossing.vertex == 0.5, _residue(phi, payoff, z), 0)
    residue = jnp.broadcast_to(residue, (phi.count, *z.shape))

    # The exponent is the small difference of terms as large as sz.
    rounding = epsilon() * (8 + jnp.abs(path.crossing.vertex * z))
    noise = _noise(phi, payoff, strip, z, path) + 4 * epsilon() * residue[0]

    def unit(value: Array) -> Array:
        return payoff.unit(z, value * jnp.exp(log_scale)) * jnp.exp(-log_scale)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        blocks, previous, old, old_error, unfinished = state
        total, cf_error = _trapezoid(phi, payoff, strip, z, path, blocks, rounding)
        value = total + residue
        change = jnp.abs(value - old)
        error = change[0] + cf_error[0]
        if phi.count > 1:
            excess = change - 2 * cf_error - 1e3 * aim.absolute * jnp.abs(value)
            error = jnp.maximum(error, excess.max(axis=0) / SLACK)
        floor = 3 * rounding * path.mass + noise
        enough = jnp.maximum(0.5 * aim.allowed(unit(value[0]), value[0]), floor)
        # A finished option keeps its value, so that it does not depend on its neighbours.
        return (
            blocks + previous,
            blocks,
            jnp.where(unfinished, value, old),
            jnp.where(unfinished, error + noise, old_error),
            unfinished & ((blocks == _FIRST_GRID) | (error > enough) & (blocks < _LAST_GRID)),
        )

    grids = (jnp.asarray(blocks, "int32") for blocks in (_FIRST_GRID, 2))
    start = (*grids, jnp.zeros_like(z, shape=residue.shape), zero, zero == 0)
    _, _, columns, error, _ = lax.while_loop(lambda state: state[-1].any(), refine, start)
    error += jnp.where(strip.cf_error == 0, 0, strip.cf_error * unit(columns[0]))
    converged = path.cut + error <= settings.allowed(unit(columns[0]), columns[0])
    return Solution(columns, log_scale, path.cut, error, zero.astype("int32"), converged)


def _residue(phi: Phi, payoff: Payoff, z: Array) -> Array:
    """What a path between the poles at w = 0 and w = 1 misses of an out-of-the-money value."""
    if payoff.growth:
        return jnp.where(z < 0, jnp.exp(z) * phi.at_zero, phi.at_minus_i)
    return jnp.where(z < 0, 0.0 if payoff.is_density else phi.at_zero, jnp.zeros_like(z))


def _noise(phi: Phi, payoff: Payoff, strip: Strip, z: Array, path: Hyperbola) -> Array:
    """What errors inside `log_cf` do. A solver's is not the same here as on the real axis."""
    if strip.rounding is None:
        return strip.noise * path.mass
    # The samples are densest near the crossing, where the integrand is largest.
    share = (jnp.arange(_ERROR_SAMPLES, dtype=z.dtype)[None] + 0.5) / _ERROR_SAMPLES
    w, slope = point_and_slope(path.crossing, path.tilt, path.end * share * (1 + 3 * share) / 4)
    steps = (
        jnp.abs(payoff.transform(-w) * slope) * path.end * (1 + 6 * share) / (4 * _ERROR_SAMPLES)
    )
    log_factor = (payoff.growth - w.real) * z - path.crossing.log_scale
    solving = inexact.on_path(phi, w, log_factor, jnp.where(w.imag <= strip.reach, steps, 0))
    return strip.rounding * path.mass + solving


def _trapezoid(
    phi: Phi,
    payoff: Payoff,
    strip: Strip,
    z: Array,
    path: Hyperbola,
    blocks: Array,
    rounding: Array,
) -> tuple[Array, Array]:
    """The rule on one grid, and the part of it that is in doubt.

    That is its rounding, and all of it wherever the nodes miss an oscillation, since two such
    grids can agree by chance.
    """
    # The root keeps the steps of any two grids from having a simple ratio.
    h = path.end / (_BLOCK * blocks.astype(z.dtype) - math.sqrt(2))

    def add_block(block: Array, sums: Array) -> Array:
        y = h * (_BLOCK * block + jnp.arange(_BLOCK, dtype=block.dtype)).astype(z.dtype)
        w, slope = point_and_slope(path.crossing, path.tilt, y)
        moments, exponent = phi.moments(w, el.scale(payoff.growth - w, z) - path.crossing.log_scale)
        f = moments * el.scale(
            payoff.transform(-w) * slope, jnp.where(y == 0, 0.5, 1) * h / math.pi
        )
        f = f if phi.is_trusted else jnp.where(w.imag <= strip.reach, f, 0)
        share = jnp.where(jnp.abs(exponent.imag) * h > 2 * math.pi, 1, rounding)
        return sums + lax.complex(f.imag, (abs(f.real) + abs(f.imag)) * share)

    sums = fold(add_block, blocks, jnp.zeros_like(z, complex, (phi.count, len(z), _BLOCK)))
    sums = sums.sum(axis=2, keepdims=True)
    return sums.real, sums.imag
