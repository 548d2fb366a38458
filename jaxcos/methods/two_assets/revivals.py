"""An estimate of what the series misses if |φ| decays and then revives at higher frequencies.

Many jumps of one size do that, since they put the distribution near a lattice. The series judges
its error by its last terms, and so cannot see a revival that lies beyond them.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.component import ComponentTask
from jaxcos.methods.two_assets.coordinates import cf_arguments
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.fusion import evaluate_once

# Four rays in the plane of the harmonics of t and z: the axes and the diagonals. Revivals lie on
# parallel lines, which cross one of these rays at a steep angle. The shape is (2, rays, 1).
_DIRECTIONS = np.array([[1, 0, 1, 1], [0, 1, 1, -1]])[..., None]
# The samples on each ray. More would look further, at the cost of a value of φ for each.
_SAMPLES = 512
# The least number of harmonics between samples. A revival is as wide as the peak of |φ| at 0, which
# spans several harmonics.
_MIN_STRIDE = 4
# |φ| has revived where it exceeds its least value so far by this factor. A smaller factor would
# count the mild oscillations of an ordinary φ.
_REVIVAL_FACTOR = 3


def revival_errors(
    model: TwoAssetModel, task: ComponentTask, beta: Array, period: Array, cutoff: Array
) -> Array:
    """The errors in t and in z, per unit of A, from revivals beyond the harmonics `cutoff`."""
    # The samples go at least twice as far as the series does.
    stride = jnp.maximum(_MIN_STRIDE, 2 * cutoff.max() / _SAMPLES)
    harmonic = stride * np.arange(1, _SAMPLES + 1, dtype=float_type())
    u, v = _DIRECTIONS.astype(float_type()) * harmonic * (2 * math.pi / period)[:, None, None]
    log_modulus = model.log_cf(*cf_arguments(task, beta, u, v), task.maturity).real
    # |φ| is at most 1. A value that is not finite is no revival, and `faults` accounts for it.
    log_modulus = jnp.where(jnp.isfinite(log_modulus), jnp.minimum(log_modulus, 0), -np.inf)
    modulus = evaluate_once(jnp.exp, log_modulus.astype(float))
    has_revived = modulus > _REVIVAL_FACTOR * lax.cummin(modulus, axis=1)

    # The coefficients of a payoff with a kink are of the order of period/harmonic², and each sample
    # stands for `stride` harmonics.
    terms = jnp.where(has_revived, modulus, 0) * (stride / harmonic**2)
    is_left_out = np.abs(_DIRECTIONS) * harmonic > cutoff[:, None, None]
    return period * jnp.where(is_left_out, terms, 0).sum(axis=(1, 2))
