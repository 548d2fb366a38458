"""The range of the series, and bounds on the errors that it and the number of modes leave.

F is a martingale, so by Doob's inequality Chernoff's bound at maturity holds for the whole path:
P(y falls by d at any time) ≤ E[e^(−sy)] e^(−sd). A path that stays in range never sees the period.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import DIGITAL
from jaxcos.methods.strip import find_strip
from jaxcos.models.base import Model
from jaxcos.models.dynamics import dynamics_of
from jaxcos.numerics.grid_search import logistic_grid

_FARTHEST = 500.0
_MOMENTS, _PER_OCTAVE = 64, 4
_FREQUENCIES = 2 ** (np.arange(32 * _PER_OCTAVE) / _PER_OCTAVE + 2)


class Tails(NamedTuple):
    reach: Any  # How far a path may fall and rise, beside the drift of the rates.
    outside: Any  # The probability of going further, and any doubt of φ.
    decay: Any  # ln|φ| for a year at `_FREQUENCIES`; None unless each step has a power of φ.
    diffusion: Any  # σ²/2, without the jumps of a Lévy model.

    def dropped(self, highest: Array, step: Array) -> Array:
        """A bound on what a `step` loses beyond each `highest` frequency U.

        A value of total variation 4 has |c_k| ≤ 2/πk, so those modes add 4/π ∫|φ| du/u.
        """
        sizes = jnp.exp(step[..., None] * self.decay)
        beyond = highest[..., None] < _FREQUENCIES * 2 ** (1 / _PER_OCTAVE)
        # The last sample stands for all that follow it.
        weights = np.append(np.full(len(_FREQUENCIES) - 1, math.log(2) / _PER_OCTAVE), 20)
        return 4 / math.pi * jnp.where(beyond, sizes * weights, 0).sum(axis=-1)


def solver_error(model: Model, count: Any, step: Array) -> Any:
    """What `count` steps may add, if φ is solved numerically."""
    phi = Phi(model, step[None])
    if not phi.is_inexact:
        return 0.0
    strip = find_strip(phi, DIGITAL)
    return count * (strip.noise + strip.cf_error).sum()


def find_tails(model: Model, maturity: Array, call: Array, budget: Array) -> Tails:
    """For the x of a `Put`. Each tail has at most the probability `budget`."""
    phi, dynamics = Phi(model, maturity[None]), dynamics_of(model)
    strip = find_strip(phi, DIGITAL)
    margins = jnp.concatenate(strip.margins())
    room = logistic_grid(
        jnp.linspace(0, 1, _MOMENTS), jnp.where(call, margins[::-1], margins), 0.01
    )
    s = room * np.array([[-1], [1]]) + np.array([[0], [1]])
    is_levy = dynamics.variance is None and dynamics.is_stationary
    w = jnp.concatenate([s.ravel(), 1j * _FREQUENCIES[: None if is_levy else 1]])
    logs = phi.log_bound(jnp.where(call, 1 - w.conj(), w)[None])[0]

    moments = logs[: s.size].reshape(s.shape)
    moments = jnp.where(jnp.isnan(moments), jnp.inf, jnp.maximum(moments, 0))
    reach = jnp.min((moments - jnp.log(budget)) / jnp.abs(s), axis=1)
    # E[e^y] = 1 bounds the upper tail even if no higher moment is finite.
    reach = jnp.clip(reach, 1e-4, jnp.stack([_FARTHEST, -jnp.log(budget)]))
    tails = jnp.exp(jnp.min(moments - jnp.abs(s) * reach[:, None], axis=1))
    outside = tails[0] + jnp.minimum(tails[1], budget) + (strip.noise + strip.cf_error).sum()
    decay = logs[s.size :] / maturity
    diffusion = jnp.maximum(-decay[-1], 0) / _FREQUENCIES[len(decay) - 1] ** 2
    return Tails(reach, outside, decay if is_levy else None, diffusion)
