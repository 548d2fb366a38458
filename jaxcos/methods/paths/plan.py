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
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.minimum import distance

_FARTHEST = 30.0
# The modes at which |φ| is sampled, for a period that spans the two tails and no more.
_PER_OCTAVE = 6
_SAMPLED = 2 ** (np.arange(22 * _PER_OCTAVE) / _PER_OCTAVE - 1)


class Survey(NamedTuple):
    """What a plan is made from. The drift is that of a `Put`."""

    maturity: Any
    drift: Any
    call: Any
    budget: Any  # For the probability of each tail.


class Plan(NamedTuple):
    below: Any  # How far the range extends beyond the spots.
    above: Any
    outside: Any  # The probability of leaving it, and any doubt of φ.
    decay: Any  # ln|φ| for a year at the sampled modes; None unless each step has a power of φ.

    def dropped(self, period: Any, step: Any, modes: np.ndarray) -> Any:
        """A bound on what one step loses with each number of `modes`.

        A value of total variation 4 has |c_k| ≤ 2/πk, so frequencies beyond U add 4/π ∫|φ| du/u.
        """
        xp = namespace(period)
        if self.decay is None:
            return xp.full(len(modes), np.inf)
        last = (modes - 1) * (self.below + self.above) / period
        sizes = xp.exp(step * self.decay)
        beyond = last[:, None] < _SAMPLED * 2 ** (1 / _PER_OCTAVE)
        integral = xp.where(beyond, sizes, 0).sum(axis=1) * (math.log(2) / _PER_OCTAVE)
        return xp.where(last < _SAMPLED[0], np.inf, 4 / math.pi * (integral + 20 * sizes[-1]))


def make_plan(model: Model, survey: Survey) -> Plan:
    phi, call = Phi(model, survey.maturity[None]), survey.call > 0
    strip = find_strip(phi, DIGITAL)
    rooms = jnp.concatenate(strip.rooms())
    room = distance(jnp.linspace(0, 1, 128), jnp.where(call, rooms[::-1], rooms), 0.01)
    s = room * np.array([[-1], [1]]) + np.array([[0], [1]])
    moments = _log_bound(phi, call, s.ravel() + 0j).reshape(s.shape)
    moments = jnp.where(jnp.isnan(moments), jnp.inf, jnp.maximum(moments, 0))
    log_budget = jnp.log(survey.budget)
    reach = jnp.min((moments - log_budget) / jnp.abs(s), axis=1)
    # E[e^y] = 1 bounds the upper tail even if no higher moment is finite.
    reach = jnp.clip(reach, 1e-4, jnp.stack([_FARTHEST, -log_budget]))
    tails = jnp.exp(jnp.min(moments - jnp.abs(s) * reach[:, None], axis=1))
    outside = tails[0] + jnp.minimum(tails[1], survey.budget) + (strip.noise + strip.doubt).sum()
    below, above = reach + jnp.maximum(np.array([-1, 1]) * survey.drift * survey.maturity, 0)

    dynamics = dynamics_of(model)
    if dynamics.variance is not None or not dynamics.is_stationary:
        return Plan(below, above, outside, None)
    decay = _log_bound(phi, call, 2j * math.pi / (below + above) * _SAMPLED) / survey.maturity
    return Plan(below, above, outside, decay)


def _log_bound(phi: Phi, call: Array, w: Array) -> Array:
    return phi.log_bound(jnp.where(call, 1 - w.conj(), w)[None])[0]
