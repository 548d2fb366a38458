"""The standard normal distribution, for NumPy's arrays or JAX's."""

import math

import numpy as np
from jax import lax

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import FloatArray


def normal_pdf(x: FloatArray) -> FloatArray:
    """Return the density e^(−x²/2)/√(2π)."""
    return namespace(x).exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def normal_cdf(x: FloatArray) -> FloatArray:
    """Return the distribution function Φ(x), which keeps its relative accuracy in the left tail."""
    if namespace(x) is not np:
        return 0.5 * lax.erfc(x * -math.sqrt(0.5))
    # NumPy has no error function. SciPy is slow to import, so that waits until it is needed.
    from scipy.special import ndtr  # type: ignore[import-untyped]

    return ndtr(x)
