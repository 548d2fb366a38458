"""The strip of finite moments at each maturity, and the errors that φ itself brings to a value.

Here y = ln(F_T/F_0), φ(u) = E[e^(iuy)] is its characteristic function, and E[e^(sy)] = φ(−is) is
its moment of real order s. What a model does not state is measured from its `log_cf`, which is
ln φ.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods import inexact
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.faults import HasLogCF, find_breaks, mass_and_mean, misnormalisation
from jaxcos.methods.noise import rounding_noise
from jaxcos.methods.payoffs import Payoff
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import epsilon, single_precision

#: Chernoff's bounds stay this share short of the edge of the strip, where the moments explode.
CHERNOFF_END_GAP = 0.01

# The distances below 0 and above 1 at which moments are tried. Neighbours are 11% apart.
_DISTANCES = np.geomspace(1e-2, 1e5, 160)
# A margin of 0 is raised to this, since the searches inside the strip take its logarithm.
_SMALLEST_MARGIN = 1e-12
# A departure of ln φ from what theory demands is put down to rounding if it is within this multiple
# of the measured noise, plus this many machine epsilons. Both are empirical: smaller ones would
# find faults in a correct formula, and larger ones would miss small faults.
_NOISE_MULTIPLE = 30
_ROUNDING_EPSILONS = 1e3


class Strip(NamedTuple):
    """What is known of φ before any option is valued. Each field has a row for each maturity.

    E[e^(sy)] is finite for `low` < s < `high`. The errors are those of a value, in the payoff's
    unit.
    """

    low: Array
    high: Array
    noise: Array  #: The error from rounding, or from a numerical scheme, inside `log_cf`.
    cf_error: Array  #: The error from faults of `log_cf`: a wrong drift, a jump or an overflow.
    max_frequency: Array  #: Beyond this, `log_cf` overflows or its numerical scheme breaks down.
    #: If `log_cf` has a numerical scheme, the part of `noise` that comes from rounding alone.
    rounding: Array | None = None

    def margins(self) -> tuple[Array, Array]:
        """How far the strip extends below 0 and above 1, as positive and finite numbers."""
        below, above = (
            jnp.clip(margin, _SMALLEST_MARGIN, largest_scale())
            for margin in (-self.low, self.high - 1)
        )
        return below, above

    def confine(self, phi: Phi) -> Phi:
        """`phi`, but 0 at the frequencies at which a user's numerical scheme has broken down."""
        return (
            dataclasses.replace(phi, max_frequency=self.max_frequency)
            if _may_break_down(phi)
            else phi
        )


def largest_scale() -> float:
    """The largest moment or frequency that is searched. Its fourth power must not overflow."""
    return 1e6 if single_precision() else 1e10


def find_strip(phi: Phi, payoff: Payoff) -> Strip:
    """The strip of finite moments of `phi`, and the errors that it brings to values of `payoff`."""
    if not phi.is_inexact:
        return _measure(phi, payoff, None)
    scheme = inexact.on_real_axis(phi, payoff)
    if not _may_break_down(phi):
        strip = _measure(phi, payoff, None)
        noise = strip.noise + scheme.error + scheme.beyond
        return strip._replace(noise=noise, rounding=strip.noise)
    strip = _measure(phi, payoff, scheme.max_frequency[:, 0])
    return strip._replace(
        noise=strip.noise + scheme.error,
        cf_error=strip.cf_error + scheme.beyond,
        max_frequency=jnp.minimum(strip.max_frequency, scheme.max_frequency),
        rounding=strip.noise,
    )


def _may_break_down(phi: Phi) -> bool:
    """Whether φ comes from a user's numerical scheme. Built-in ones are stable at any frequency."""
    return phi.is_inexact and not phi.is_trusted


def _measure(phi: Phi, payoff: Payoff, breakdown: Array | None) -> Strip:
    """The `Strip` without the error of a numerical scheme.

    `breakdown` has the frequency at each maturity beyond which `log_cf` is not to be looked at.
    """

    def at(own_model: Model, maturity: Array, breakdown: Array | None) -> Strip:
        model: HasLogCF = own_model
        if breakdown is not None:
            model = inexact.UpToBreakdown(own_model, breakdown)
        stated_strip = own_model.moment_strip(maturity)
        zero = jnp.zeros_like(maturity, shape=(1,))
        log_cf_noise = value_noise = cf_error = zero[0]
        # A model that states both its strip and an envelope is taken to have a stable formula.
        needs_sampling = not phi.has_envelope or stated_strip is None
        if needs_sampling:
            log_cf_noise, value_noise = rounding_noise(model, maturity, payoff.decay)
        if stated_strip is None:
            low, high = _measured_strip(model, maturity, log_cf_noise)
        else:
            low, high = stated_strip
        max_frequency = zero + jnp.inf

        if not phi.is_trusted:
            log_mass, log_mean = mass_and_mean(model, maturity)
            discrepancy = sum(misnormalisation(log_mass, log_mean))
            rounding = _NOISE_MULTIPLE * log_cf_noise + _ROUNDING_EPSILONS * epsilon()
            # The discrepancy counts twice: in the sum over φ, and in put-call parity.
            cf_error = jnp.where(discrepancy > rounding, 2 * discrepancy, 0)
            # A default puts mass at y = −∞, so that no negative moment is finite.
            low = jnp.where(log_mass.real < -rounding, 0, low)
            if needs_sampling:
                breaks = find_breaks(model, maturity, payoff.decay)
                cf_error = cf_error + breaks.overflow_error + breaks.jump_error
                max_frequency = breaks.overflow
        # Adding the zero gives every field the same shape and type.
        return Strip(*(zero + x for x in (low, high, value_noise, cf_error, max_frequency)))

    return phi.map_rows(at, breakdown)


def _measured_strip(model: HasLogCF, maturity: Array, noise: Array) -> tuple[Array, Array]:
    """The orders below 0 and above 1 up to which `log_cf` is like a cumulant generating function.

    Past a branch point `log_cf` turns complex. Past a pole it may stay real, but the first divided
    difference that spans the pole is negative, whereas those of order two and four are positive
    for every infinitely divisible law. For another law the strip found may merely be too narrow.
    `noise` is the rounding noise in ln φ.
    """
    # One row of orders s runs down from 0, and the other up from 1.
    s = np.stack([-_DISTANCES, 1 + _DISTANCES])
    values = model.log_cf(jnp.asarray(-1j * s.ravel()), maturity).reshape(s.shape)
    rounding = _NOISE_MULTIPLE * (noise + epsilon())
    rounding += _ROUNDING_EPSILONS * epsilon() * jnp.abs(values.real)
    is_valid = jnp.isfinite(values) & (jnp.abs(values.imag) <= rounding)

    # Each row is extended back to the orders 0 and 1, where the function is 0.
    nodes = np.concatenate([[[1, 0], [0, 1]], s], axis=1)
    heights = jnp.pad(values.real, ((0, 0), (2, 0)))
    for order in (2, 4):
        windows, weights = _divided_difference_weights(nodes, order)
        difference = jnp.sum(heights[:, windows] * jnp.asarray(weights), axis=-1)
        # The padding lines each difference up with the outermost node of its window.
        is_valid &= jnp.pad(difference, ((0, 0), (order - 2, 0))) >= -rounding

    # A weak pole may show only one node after it is passed, so the last valid node is left out.
    first_invalid = jnp.where(is_valid.all(axis=1), len(_DISTANCES), jnp.argmin(is_valid, axis=1))
    margins = jnp.asarray(np.concatenate([[0, 0], _DISTANCES]))[first_invalid]
    return -margins[0], 1 + margins[1]


def _divided_difference_weights(nodes: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each window of `order` + 1 nodes along a row, and their weights.

    The weights are those of the divided difference, scaled so that their moduli sum to 1. The
    difference then has no more rounding error than the values do.
    """
    windows = np.lib.stride_tricks.sliding_window_view(np.arange(nodes.shape[1]), order + 1)
    # The identity matrix takes each node's distance from itself out of the product.
    gaps = nodes[:, windows, None] - nodes[:, windows][..., None, :] + np.eye(order + 1)
    weights = 1 / gaps.prod(axis=-1)
    return windows, weights / np.abs(weights).sum(axis=-1, keepdims=True)
