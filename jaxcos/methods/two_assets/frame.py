"""Two uncorrelated coordinates for a leg's law, and the rectangle that holds it.

With A as the numeraire, they are t = ln(B/C) and z = ln(C/A) − βt, each amount per unit of its
forward. A law that is thin, as at a correlation near ±1, thus gets a thin rectangle. The rectangle
comes from φ at real frequencies, so no moment need be finite or known.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.faults import CORNERS, log_phi
from jaxcos.methods.two_assets.leg import ALONE, Leg, Roles
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, float_type
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import varying_like

_WIDEST = 2048.0
_SMALL = 1 / 16  # The frequency at which ln|φ| stands for a variance.
_HARMONICS = np.arange(1, 65)
_PLACES = np.arange(129) / 128
_MOST_TRIPS = 32


class Frame(NamedTuple):
    beta: Any
    low: Any  # This and the next two hold t, then z.
    median: Any
    high: Any
    error: Any  # A bound on the mass outside, and on what φ lacks of a martingale's.


class _Search(NamedTuple):
    frame: Frame
    tail: Any  # The mass that may lie beyond each side.
    trip: Any
    going: Any


def frequencies(roles: Roles, beta: Any, u: Any, v: Any) -> list[Array]:
    """The arguments at which the model's φ is E[exp(iut + ivz)], with A as the numeraire."""
    arguments = []
    for holds in ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0)):
        a, b, c = roles.cast(*holds)
        c = jnp.where(roles.join == ALONE, b, c)
        real = u * (b - c) + v * (c - a - beta * (b - c))
        arguments.append(lax.complex(real, jnp.zeros_like(real) - a))
    return arguments


def find_frame(roles: Roles, leg: Leg) -> Frame:
    """Each trip looks at both marginals through a blur, and closes in on what it sees."""

    def close_in(state: _Search) -> _Search:
        frame, first = state.frame, state.trip == 0
        width = frame.high - frame.low
        left, period = frame.low - 0.075 * width, 1.15 * width
        steps = (2 * math.pi / period)[:, None] * _HARMONICS.astype(float_type())
        logs, beta, fault = _probe(roles, leg, frame.beta, steps)
        *places, noise = _quantiles(el.exp(logs - 1j * steps * left[:, None]), state.tail)
        # The first trip only finds β, and the least tail that shows above the noise in φ.
        tail = jnp.where(first, jnp.fmax(state.tail, 100 * (noise - 16 * epsilon())), state.tail)
        low, median, high = (
            jnp.where(~first & jnp.isfinite(x), jnp.clip(x, frame.low, frame.high), old)
            for x, old in zip((left + period * x for x in places), frame[1:4], strict=True)
        )
        closing = (high - low < 0.7 * width) & (high - low > 100 * epsilon())
        going = first | (closing.any() & (state.trip < _MOST_TRIPS))
        return _Search(Frame(beta, low, median, high, fault), tail, state.trip + 1, going)

    half, zero = jnp.full(2, 0.5 * _WIDEST, float_type()), jnp.zeros(())
    tail = jnp.maximum(roles.tol / 100, 4 * epsilon())
    start = _Search(Frame(zero, -half, 0 * half, half, zero), tail, 0, jnp.isfinite(roles.tol))
    frame, tail, *_ = lax.while_loop(lambda x: x.going, close_in, varying_like(start, (roles, leg)))
    held = ((frame.low > -half) & (frame.high < half)).all()
    return frame._replace(error=jnp.where(held, frame.error + 4 * tail, 1))


def _probe(roles: Roles, leg: Leg, beta: Array, steps: Array) -> tuple[Array, Array, Array]:
    """ln φ along both axes, β, and φ's fault. One call of `log_cf` compiles sooner than three."""
    blank, small = jnp.zeros_like(steps[0]), _SMALL * jnp.array([[1.0, 0, 1], [0, 1, 1]])
    arguments = zip(
        frequencies(roles, beta, jnp.append(steps[0], blank), jnp.append(blank, steps[1])),
        frequencies(roles, 0.0, *small),
        jnp.array(CORNERS),
        strict=True,
    )
    logs = log_phi(leg.model, map(jnp.concatenate, arguments), leg.maturity)
    of_t, of_y, of_sum = -logs[-6:-3].real
    # A ratio that hardly moves explains nothing, and a steep shear would magnify its rounding.
    moves = of_t > 1e-5 * jnp.abs(of_y) + epsilon() ** 2
    beta = jnp.where(moves, 0.5 * (of_sum - of_t - of_y) / of_t, 0)
    return logs[:-6].reshape(steps.shape), beta, jnp.abs(logs[-3:]).sum()


def _quantiles(phi: Array, tail: Array) -> tuple[Array, Array, Array, Array]:
    """Where in its period each blurred law has `tail` below it, a half, and `tail` above it.

    Last comes the largest negative mass, which can only be noise.
    """
    angle = 2 * math.pi * _HARMONICS[:, None] * _PLACES
    blur = (np.exp(-0.5 * (_HARMONICS / 8) ** 2) / (math.pi * _HARMONICS))[:, None]
    table = np.concatenate([blur * np.sin(angle), blur * (1 - np.cos(angle))])
    places = _PLACES.astype(float_type())
    waves = dot(jnp.hstack([phi.real, phi.imag]), table.astype(float_type()))
    below, above = places + waves, (1 - places) - waves
    # Noise of either sign, and NaN, can only widen the interval.
    low = jnp.where(jnp.abs(below) <= tail, 1, places).min(1) - places[1]
    high = jnp.where(jnp.abs(above) <= tail, 0, places).max(1) + places[1]
    return low, jnp.where(below < 0.5, places, 0).max(1), high, -jnp.diff(below).min()
