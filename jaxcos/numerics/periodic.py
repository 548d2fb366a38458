"""Real functions on the unit circle, as Fourier series: f(t) = c₀ + 2 Re Σ c_k e^(2πikt).

Coefficients lie along the last axis. Each function takes NumPy's arrays or JAX's.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.hints import fusion_barrier
from jaxcos.numerics.linear import dot

_BLOCK = 32


@jax.custom_jvp
def _cis(angle: Array) -> Array:
    return fusion_barrier(el.cis(angle))


# Reverse mode through the polynomials would make a kernel of each of their terms.
_cis.defjvps(lambda tangent, value, _: 1j * value * tangent.astype(value.dtype))


def waves(t: Any, count: int) -> Any:
    """e^(2πikt) for k < `count`, a multiple of 32, on a new last axis: most by multiplying."""
    blocks = count // _BLOCK
    k = np.concatenate([np.arange(_BLOCK), _BLOCK * np.arange(blocks)])
    angle = t[..., None] * (2 * math.pi * k)
    few = np.exp(1j * angle) if namespace(t) is np else _cis(angle)
    return (few[..., _BLOCK:, None] * few[..., None, :_BLOCK]).reshape(*t.shape, count)


def values(c: Any, t: Any) -> Any:
    """f at the points `t`, which are along the last axis. The others broadcast with those of c."""
    blocks, xp = c.shape[-1] // _BLOCK, namespace(c, t)
    inner = dot(waves(t, _BLOCK), xp.swapaxes(c.reshape(*c.shape[:-1], blocks, _BLOCK), -1, -2))
    outer = waves(_BLOCK * t, -(-blocks // _BLOCK) * _BLOCK)[..., :blocks]
    return 2 * (inner * outer).real.sum(-1) - c[..., :1].real


def value_and_slope(c: Any, t: Any) -> tuple[Any, Any]:
    """f and f′, which for a few points `t` is quicker than `values`."""
    k = np.arange(c.shape[-1])
    weights = np.stack([np.where(k > 0, 2, 1), 4j * math.pi * k], axis=-1)
    both = dot(c[..., None, :] * waves(t, len(k)), weights).real
    return both[..., 0], both[..., 1]


def derivative(c: Any) -> Any:
    return c * (2j * math.pi * np.arange(c.shape[-1]))


def samples(c: Any, count: int) -> Any:
    """f at `count` even points from t = 0."""
    return namespace(c).fft.irfft(c, count, norm="forward")


def coefficients(values: Any, count: int) -> Any:
    """The first `count` coefficients, from even samples."""
    return namespace(values).fft.rfft(values, norm="forward")[..., :count]


def box(low: Any, high: Any, at_low: Any, at_high: Any) -> Any:
    """The coefficients of 1 on [low, high] and 0 elsewhere, given `waves` at −low and −high."""
    k = np.arange(at_low.shape[-1])
    rest = (at_high - at_low) * (1j / (2 * math.pi * np.maximum(k, 1)))
    return namespace(rest).where(k == 0, (high - low)[..., None], rest)
