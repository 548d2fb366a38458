"""Bounds on two tails: that of the path, which sets the range, and that of φ, which sets the modes.

The forward F is a martingale, so by Doob's inequality Chernoff's bound at maturity holds for the
whole path of y = ln(F/F₀): P(y falls by d at any time) ≤ E[e^(−sy)] e^(−sd), and likewise for a
rise. A path that stays in the range is not affected by the periodicity of the series.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import DIGITAL
from jaxcos.methods.strip import CHERNOFF_END_GAP, Strip, find_strip
from jaxcos.models.base import Model, summands
from jaxcos.models.dynamics import dynamics_of, is_events
from jaxcos.numerics.grid_search import logistic_grid
from jaxcos.numerics.types import FloatArray

# Chernoff's bound is tried at this many orders s in each tail. Every order gives a valid bound, so
# more would only narrow the range a little, at the cost of more values of φ.
_ORDERS = 64
# These limit how far the range of y extends from 0. The first, on each side, gives the range a
# width under a model with no volatility. The second, below 0, keeps it finite under a model with no
# negative moments. The probability that lies beyond it is counted as an error.
_MIN_DISTANCE = 1e-4
_MAX_FALL = 500.0
# |φ| is sampled on a geometric grid of frequencies, over 32 octaves from 4 to about 1e10.
_PER_OCTAVE = 4
_FREQUENCIES = 2 ** (np.arange(32 * _PER_OCTAVE) / _PER_OCTAVE + 2)
#: The end of that grid, rounded down.
MAX_SAMPLED_FREQUENCY = 1e10
# The last sample stands for all higher frequencies, and is given this length of ln u. That covers
# any |φ| which goes on falling at least as fast as u^(−1/20).
_LAST_LOG_WIDTH = 20


class Tails(NamedTuple):
    """What the model says of the range and of the modes, at one maturity."""

    distances: Array  #: How far y may fall, and how far it may rise.
    range_error: Array  #: The probability that y goes further, plus the error of φ itself.
    #: ln|φ| over one year, at `_FREQUENCIES`. It is None unless the model is a Lévy process, for
    #: which the φ of any step is a power of that one. Events only lower |φ|, and are left out.
    log_modulus: Array | None
    #: σ²/2. For a Lévy process σ is that of the diffusion alone, without the jumps.
    half_variance: Array

    def series_error(self, highest: Array, step: Array) -> Array:
        """Return a bound on what one `step` loses with the modes above each `highest` frequency.

        A value with a total variation of at most 4 has |cₖ| ≤ 2/πk. So the modes of both signs
        above a frequency add at most 4/π ∫|φ| du/u from there on.
        """
        assert self.log_modulus is not None
        moduli = jnp.exp(step[..., None] * self.log_modulus)
        # Each sample stands for the frequencies up to the next.
        is_dropped = highest[..., None] < _FREQUENCIES * 2 ** (1 / _PER_OCTAVE)
        log_widths = np.full(len(_FREQUENCIES), math.log(2) / _PER_OCTAVE)
        log_widths[-1] = _LAST_LOG_WIDTH
        return 4 / math.pi * jnp.where(is_dropped, moduli * log_widths, 0).sum(axis=-1)


def find_tails(model: Model, maturity: Array, is_call: Array, budget: Array) -> Tails:
    """Return the tails of an `EquivalentPut`'s x, each with a probability of at most `budget`."""
    phi = Phi(model, maturity[None])
    strip = find_strip(phi, DIGITAL)
    dynamics = dynamics_of(model)
    is_levy = dynamics.variance is None and dynamics.is_stationary

    # The first row of orders s lies below 0 and bounds a fall. The second lies above 1, for a rise.
    # A call's exponent w is the model's 1 − w, so the two sides of its strip change places.
    margins = jnp.concatenate(strip.margins())
    margins = jnp.where(is_call, margins[::-1], margins)
    offsets = logistic_grid(jnp.linspace(0, 1, _ORDERS), margins, CHERNOFF_END_GAP)
    s = offsets * np.array([[-1], [1]]) + np.array([[0], [1]])

    # One call of φ gives both the moments and the moduli.
    frequencies = _FREQUENCIES if is_levy else _FREQUENCIES[:1]
    w = jnp.concatenate([s.ravel(), 1j * frequencies])
    w = jnp.where(is_call, 1 - w.conj(), w)[None]
    logs = phi.log_bound(w)[0]
    log_moments = logs[: s.size].reshape(s.shape)
    log_moments = jnp.where(jnp.isnan(log_moments), jnp.inf, jnp.maximum(log_moments, 0))
    log_modulus = logs[s.size :] / maturity
    if dynamics.events is not None:
        others = [part for part in summands(model) if not is_events(part)]
        log_modulus = jnp.zeros_like(log_modulus)
        for part in others:
            log_modulus += Phi(part, maturity[None]).log_bound(w[:, s.size :])[0] / maturity

    distances = jnp.min((log_moments - jnp.log(budget)) / jnp.abs(s), axis=1)
    # E[e^y] = 1 bounds the upper tail even if no higher moment is finite.
    distances = jnp.clip(distances, _MIN_DISTANCE, jnp.stack([_MAX_FALL, -jnp.log(budget)]))
    below, above = jnp.exp(jnp.min(log_moments - jnp.abs(s) * distances[:, None], axis=1))
    range_error = below + jnp.minimum(above, budget) + cf_error_of(strip)

    # A diffusion has ln|φ| = −σ²u²/2, which outgrows the part of any jumps at a high frequency.
    half_variance = jnp.maximum(-log_modulus[-1], 0) / frequencies[-1] ** 2
    return Tails(distances, range_error, log_modulus if is_levy else None, half_variance)


def cf_error_of(strip: Strip) -> Array:
    """Return the error that noise or a fault in φ may cause in a value of at most 1."""
    return (strip.noise + strip.cf_error).sum()


def accumulated_cf_error(model: Model, count: FloatArray, step: Array) -> FloatArray:
    """Return the error that `count` steps may add up to, if φ comes from a numerical scheme."""
    phi = Phi(model, step[None])
    if not phi.is_inexact:
        return 0.0
    return count * cf_error_of(find_strip(phi, DIGITAL))
