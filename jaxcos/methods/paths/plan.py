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
from jaxcos.numerics.minimum import distance

#: Level j of a model with independent increments has `FEWEST_MODES` × 2^j modes.
FEWEST_MODES, LEVELS = 64, 11
_FARTHEST = 30.0
_PER_OCTAVE = 3


class Survey(NamedTuple):
    """What a plan is made from. The rates are those of a `Put`."""

    maturity: Any
    drift: Any
    call: Any
    budget: Any  # For each tail.
    spread: Any  # Of x, in the widest row.
    step: Any  # The shortest.


class Plan(NamedTuple):
    below: Any  # How far the range extends beyond the spots.
    above: Any
    outside: Any  # The probability of leaving it, and any doubt of φ.
    dropped: Any  # By level, a bound on the modes that one step drops; infinite if not known.


def make_plan(model: Model, survey: Survey) -> Plan:
    phi = Phi(model, survey.maturity[None])
    strip = find_strip(phi, DIGITAL)
    rooms = jnp.concatenate(strip.rooms())
    rooms = jnp.where(survey.call, rooms[::-1], rooms)
    s = distance(jnp.linspace(0, 1, 128), rooms, 0.01) * np.array([[-1], [1]]) + np.array([[0], [1]])
    moments = _log_bound(phi, survey.call, s.ravel() + 0j).reshape(s.shape)
    moments = jnp.where(jnp.isnan(moments), jnp.inf, jnp.maximum(moments, 0))
    log_budget = jnp.log(survey.budget)
    reach = jnp.min((moments - log_budget) / jnp.abs(s), axis=1)
    # E[e^y] = 1 bounds the upper tail even if no higher moment is finite.
    reach = jnp.clip(reach, 1e-4, jnp.stack([_FARTHEST, -log_budget]))
    tails = jnp.exp(jnp.min(moments - jnp.abs(s) * reach[:, None], axis=1))
    outside = tails[0] + jnp.minimum(tails[1], survey.budget) + (strip.noise + strip.doubt).sum()
    below, above = reach + jnp.maximum(np.array([-1, 1]) * survey.drift * survey.maturity, 0)
    return Plan(below, above, outside, _dropped(model, survey, survey.spread + below + above))


def _dropped(model: Model, survey: Survey, period: Array) -> Array:
    """A value of total variation 4 has |c_k| ≤ 2/πk, so the modes beyond U add 4/π ∫|φ| du/u."""
    dynamics, phi = dynamics_of(model), Phi(model, survey.step[None])
    if dynamics.variance is not None or not dynamics.is_stationary:
        return jnp.full(LEVELS, jnp.inf)
    modes = (FEWEST_MODES - 1) * 2 ** (np.arange((LEVELS + 5) * _PER_OCTAVE) / _PER_OCTAVE)
    sizes = jnp.exp(_log_bound(phi, survey.call, 2j * math.pi / period * modes))
    beyond = np.arange(len(modes)) >= _PER_OCTAVE * np.arange(LEVELS)[:, None]
    integral = jnp.where(beyond, sizes, 0).sum(axis=1) * (math.log(2) / _PER_OCTAVE)
    return 4 / math.pi * (integral + 20 * sizes[-1])


def _log_bound(phi: Phi, call: Array, w: Array) -> Array:
    return phi.log_bound(jnp.where(call, 1 - w.conj(), w)[None])[0]
