"""The strip of finite moments at each maturity, measured where the model does not state it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods import inexact
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.faults import find_breaks, mass_and_mean, misnormalisation
from jaxcos.methods.payoffs import Payoff
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, single_precision

_DISTANCES = np.geomspace(1e-2, 1e5, 160)
_NOISE_FREQUENCIES = np.geomspace(0.25, 4e3, 15)
_NOISE_STEP = 1e-3


class Strip(NamedTuple):
    """Columns with a row for each maturity. E[e^(sy)] is finite for `low` < s < `high`."""

    low: Array
    high: Array
    noise: Array  # The error of a value that rounding or a solver inside `log_cf` may cause.
    cf_error: Array  # The error, in the payoff's unit, that a fault in `log_cf` may cause.
    reach: Array  # The frequency beyond which `log_cf` overflows or breaks down.
    rounding: Array | None = None  # If there is a solver, the part of `noise` that is not its.

    def margins(self) -> tuple[Array, Array]:
        """How far it extends below 0 and above 1."""
        below, above = (jnp.clip(x, 1e-12, largest_scale()) for x in (-self.low, self.high - 1))
        return below, above

    def confine(self, phi: Phi) -> Phi:
        """`phi`, without what a user's solver gives after it has broken down."""
        return dataclasses.replace(phi, reach=self.reach) if _may_break_down(phi) else phi


def largest_scale() -> float:
    """The largest moment or frequency searched, whose fourth power must not overflow."""
    return 1e6 if single_precision() else 1e10


def find_strip(phi: Phi, payoff: Payoff) -> Strip:
    if not phi.is_inexact:
        return _measure(phi, payoff, None)
    error, beyond, reach = inexact.on_real_axis(phi, payoff)
    if not _may_break_down(phi):
        strip = _measure(phi, payoff, None)
        return strip._replace(noise=strip.noise + error + beyond, rounding=strip.noise)
    strip = _measure(phi, payoff, reach[:, 0])
    noise, cf_error = strip.noise + error, strip.cf_error + beyond
    return Strip(
        strip.low, strip.high, noise, cf_error, jnp.minimum(strip.reach, reach), strip.noise
    )


def _may_break_down(phi: Phi) -> bool:
    """Built-in solvers are stable at every frequency."""
    return phi.is_inexact and not phi.is_trusted


def _measure(phi: Phi, payoff: Payoff, breakdown: Array | None) -> Strip:
    """All but a solver's error. Its `breakdown` at each maturity is not looked beyond."""

    def at(maturity: Array, breakdown: Array | None) -> Strip:
        model: Any = phi.model if breakdown is None else inexact.Sound(phi.model, breakdown)
        stated, zero = phi.model.moment_strip(maturity), jnp.zeros_like(maturity, shape=(1,))
        in_log_cf = in_value = cf_error = zero[0]
        if unknown := not phi.has_envelope or stated is None:
            in_log_cf, in_value = _rounding_noise(model, maturity, payoff.decay)
        (low, high), reach = (
            (_safe_strip(model, maturity, in_log_cf) if stated is None else stated),
            zero + jnp.inf,
        )
        if not phi.is_trusted:
            log_mass, log_mean = mass_and_mean(model, maturity)
            gap, rounding = (
                sum(misnormalisation(log_mass, log_mean)),
                30 * in_log_cf + 1e3 * epsilon(),
            )
            cf_error = jnp.where(gap > rounding, 2 * gap, 0)
            # A default puts mass at y = −∞, so that no negative moment is finite.
            low = jnp.where(log_mass.real < -rounding, 0, low)
            if unknown:
                breaks = find_breaks(model, maturity, payoff.decay)
                cf_error, reach = (
                    cf_error + breaks.overflow_error + breaks.jump_error,
                    breaks.overflow,
                )
        return Strip(*(zero + x for x in (low, high, in_value, cf_error, reach)))

    return jax.vmap(at)(phi.maturity, breakdown)


def _rounding_noise(model: Model, maturity: Array, decay: int) -> tuple[Array, Array]:
    """The noise in ln φ, and what it does to a value.

    A textbook formula can lose half its digits: Heston's does at small σ. High-order
    differences over a short step cancel the function and leave the noise (Moré and Wild, 2011).
    """
    u = jnp.asarray(_NOISE_FREQUENCIES[:, None] * (1 + _NOISE_STEP * np.arange(-3, 5)), float)
    log_cf, slope = (
        jnp.stack([part.real, part.imag]).reshape(2, *u.shape)
        for part in jax.jvp(lambda x: model.log_cf(x + 0j, maturity), (u.ravel(),), (u.ravel(),))
    )
    # The sixth difference of independent errors has √924 times their size.
    noise = jnp.abs(jnp.diff(log_cf, 6)).max(axis=2) / 30
    # Worse rounding makes a staircase, which is smooth on each step but has the wrong slope.
    rise = log_cf[..., 4:7] - log_cf[..., 2::-1]
    differenced = (45 * rise[..., 0] - 9 * rise[..., 1] + rise[..., 2]) / (60 * _NOISE_STEP)
    mismatch = jnp.abs(differenced - slope[..., 3])
    explained = 100 / _NOISE_STEP * (noise + epsilon() * jnp.abs(log_cf[..., 3]))
    noise = jnp.hypot(*jnp.where(mismatch > explained, mismatch, noise))
    modulus = jnp.exp(log_cf[0, :, 0])
    noise = jnp.where(modulus > 1e-14, noise, 0)
    effect = noise * modulus * jnp.asarray(np.maximum(_NOISE_FREQUENCIES, 1) ** (1.0 - decay))
    return jnp.median(noise[:5]), 4 * jnp.where(noise > 0, effect, 0).max()


def _safe_strip(model: Model, maturity: Array, noise: Array) -> tuple[Array, Array]:
    """Walk out from [0, 1] while `log_cf` behaves like a cumulant generating function.

    Past a branch point it turns complex. Past a pole it may stay real, but the first divided
    difference that spans the pole is negative, whereas those of order two and four are positive
    for every infinitely divisible law. For another law the walk may merely stop early.
    """
    s = np.stack([-_DISTANCES, 1 + _DISTANCES])
    values = model.log_cf(jnp.asarray(-1j * s.ravel()), maturity).reshape(s.shape)
    slack = 30 * (noise + epsilon()) + 1e3 * epsilon() * jnp.abs(values.real)
    sound = jnp.isfinite(values) & (jnp.abs(values.imag) <= slack)

    # Each walk starts at the points 0 and 1, where the function is 0.
    nodes = np.concatenate([[[1, 0], [0, 1]], s], axis=1)
    heights = jnp.pad(values.real, ((0, 0), (2, 0)))
    for order in (2, 4):
        windows = np.lib.stride_tricks.sliding_window_view(np.arange(nodes.shape[1]), order + 1)
        gaps = nodes[:, windows, None] - nodes[:, windows][..., None, :] + np.eye(order + 1)
        weights = 1 / gaps.prod(axis=-1)
        weights /= np.abs(weights).sum(axis=-1, keepdims=True)
        difference = jnp.sum(heights[:, windows] * jnp.asarray(weights), axis=-1)
        sound &= jnp.pad(difference, ((0, 0), (order - 2, 0))) >= -slack

    # A weak pole can take a step to show, so the last sound point is left out.
    first_unsound = jnp.where(sound.all(axis=1), len(_DISTANCES), jnp.argmin(sound, axis=1))
    reach = jnp.asarray(np.concatenate([[0, 0], _DISTANCES]))[first_unsound]
    return -reach[0], 1 + reach[1]
