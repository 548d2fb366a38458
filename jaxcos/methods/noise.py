"""The rounding noise in a model's `log_cf`, measured from its values at one maturity.

`log_cf(u, maturity)` is ln φ(u), where φ is the characteristic function of ln(F_T/F_0) and u is the
frequency.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.faults import HasLogCF
from jaxcos.numerics.arrays import epsilon

# Rounding noise is measured at these frequencies, which double from one to the next. The median
# over the lowest few stands for the noise of ln φ near u = 0.
_NOISE_FREQUENCIES = np.geomspace(0.25, 4e3, 15)
_LOW_FREQUENCIES = 5
# Around each, ln φ is taken at eight points with this relative step. A sixth difference of a smooth
# function is then about 1e-18 of it, which is below rounding.
_NOISE_STEP = 1e-3
_NOISE_OFFSETS = np.arange(-3, 5)
_CENTRE = 3  # The index of the offset 0.
# The sixth difference of independent errors has √924, or about 30, times their size.
_SIXTH_DIFFERENCE_GAIN = 30
# A differenced slope may be off by this multiple of noise/step before it counts as wrong. It is
# generous, since the noise is estimated from only two differences.
_SLOPE_MARGIN = 100
# Where |φ| is under this, its noise cannot matter at any tolerance.
_NEGLIGIBLE_MODULUS = 1e-14
# The error of a value is taken as this multiple of the largest effect at one of the frequencies,
# which allows for the others.
_EFFECT_MULTIPLE = 4


def rounding_noise(model: HasLogCF, maturity: Array, decay: int) -> tuple[Array, Array]:
    """The rounding noise in ln φ at low frequencies, and the error that noise makes in a value.

    A textbook formula can lose half its digits: Heston's does at small σ. High-order differences
    over a short step cancel the function and leave the noise (Moré and Wild, 2011). `decay` is the
    power of the frequency by which the payoff's transform falls.
    """
    u = jnp.asarray(_NOISE_FREQUENCIES[:, None] * (1 + _NOISE_STEP * _NOISE_OFFSETS), float)
    # The axes are the real and imaginary part, the frequency, and the offset. The slope is by ln u.
    log_cf, slope = (
        jnp.stack([part.real, part.imag]).reshape(2, *u.shape)
        for part in jax.jvp(lambda x: model.log_cf(x + 0j, maturity), (u.ravel(),), (u.ravel(),))
    )
    noise = jnp.abs(jnp.diff(log_cf, 6)).max(axis=2) / _SIXTH_DIFFERENCE_GAIN

    # Worse rounding makes ln φ a staircase, which is smooth on each step but has the wrong slope.
    # So the central difference of order six is compared with the slope from autodiff.
    rise = log_cf[..., _CENTRE + 1 : _CENTRE + 4] - log_cf[..., _CENTRE - 1 :: -1]
    differenced = (45 * rise[..., 0] - 9 * rise[..., 1] + rise[..., 2]) / (60 * _NOISE_STEP)
    mismatch = jnp.abs(differenced - slope[..., _CENTRE])
    explained = _SLOPE_MARGIN / _NOISE_STEP * (noise + epsilon() * jnp.abs(log_cf[..., _CENTRE]))
    noise = jnp.hypot(*jnp.where(mismatch > explained, mismatch, noise))

    modulus = jnp.exp(log_cf[0, :, 0])
    noise = jnp.where(modulus > _NEGLIGIBLE_MODULUS, noise, 0)
    effect = noise * modulus * jnp.asarray(np.maximum(_NOISE_FREQUENCIES, 1) ** (1.0 - decay))
    log_cf_noise = jnp.median(noise[:_LOW_FREQUENCIES])
    return log_cf_noise, _EFFECT_MULTIPLE * jnp.where(noise > 0, effect, 0).max()
