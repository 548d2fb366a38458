"""Starts for a model that has no guesses of its own: a neutral one, or the best of a sample.

φ is the characteristic function of ln(F_T/F_0).
"""

import dataclasses
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.calibration.vols import is_distribution
from jaxcos.checks import Interval
from jaxcos.models.base import Model, interval
from jaxcos.models.validity import model_is_valid
from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.types import FloatArray

# A model without guesses is sampled at this many quasi-random points, and fitted from the best few.
# A sample costs a few values of φ, while a start costs a whole search.
_SAMPLES = 512
_SAMPLED_STARTS = 4
# With nothing known of a parameter, it starts this far from its bound, as a vol might. Its samples
# range over a factor of e⁴ either way, from 0.007 to 22, which covers variances and rates too.
_NEUTRAL_SIZE = 0.4
_SAMPLE_LOG_RANGE = 4
# Samples between two bounds lie within this share of the width from the middle, so off both ends.
_SAMPLE_HALF_WIDTH = 0.45
# A sample is penalised by this times its squared distance from the centre. Of samples that match
# the quotes' variance equally well, the less extreme are the better starts.
_CENTRE_PREFERENCE = 2


def neutral_value(domain: Interval) -> float:
    """The start of a parameter of which nothing is known but its domain."""
    if domain.high - domain.low < np.inf:
        return 0.5 * (domain.low + domain.high)
    return _inside_by(domain, _NEUTRAL_SIZE)


def _inside_by(domain: Interval, distance: FloatArray) -> FloatArray:
    """For an infinite domain, the value `distance` below its upper end, or else above its lower.

    A lower end below 0 counts as 0, since most parameters are positive.
    """
    return domain.high - distance if domain.high < np.inf else max(domain.low, 0) + distance


@partial(jax.jit, static_argnums=0)
@standard_promotion
def sampled_guesses(
    cls: type[Model],
    first_and_last: tuple[Array, Array],
    fixed: Mapping[str, Array],
    short_vol: Array,
    long_vol: Array,
) -> list[Model]:
    """The sampled models whose variance is nearest the quotes', at the first and last maturity.

    The variance is taken as −8 ln E[√(F_T/F_0)] = −8 ln φ(−i/2). That is exact for a lognormal law
    and close for others, and it needs one value of φ and no prices.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    points = kronecker_sequence(len(fields))
    columns = [
        _sample_field(cls, field.name, field.default, fixed, coordinate)
        for field, coordinate in zip(fields, points.T, strict=True)
    ]
    maturities = jnp.stack(first_and_last)

    def mismatch(*values: Array) -> Array:
        model = cls(*values)
        log_moment = jax.vmap(lambda t: model.log_cf(jnp.full(1, -0.5j), t)[0].real)(maturities)
        ratio = -8 * log_moment / (maturities * jnp.stack([short_vol, long_vol]) ** 2)
        is_valid = (
            model_is_valid(model) & is_distribution(model, maturities[-1]) & (ratio > 0).all()
        )
        return jnp.where(is_valid, jnp.sum(jnp.log(ratio) ** 2), jnp.inf)

    penalty = jnp.asarray(_CENTRE_PREFERENCE * (points**2).sum(axis=1), float)
    _, best = lax.top_k(-(jax.vmap(mismatch)(*columns) + penalty), _SAMPLED_STARTS)
    return [cls(*(column[best[i]] for column in columns)) for i in range(_SAMPLED_STARTS)]


def _sample_field(
    cls: type[Model],
    name: str,
    default: FloatArray,
    fixed: Mapping[str, Array],
    coordinate: np.ndarray,
) -> Array:
    """A field's value in each sample, from a `coordinate` between −1 and 1 for each.

    A field with a `default` is sampled within a factor of e of it.
    """
    domain = interval(cls, name)
    if name in fixed or name in cls.constants:
        value = fixed.get(name, default)
        if value is dataclasses.MISSING:
            raise ValueError(f"{name} is never fitted: give its value in fixed=")
        return jnp.broadcast_to(jnp.asarray(value, float), (_SAMPLES, *np.shape(value)))
    if default is not dataclasses.MISSING:
        return jnp.clip(np.multiply.outer(np.exp(coordinate), default), domain.low, domain.high)
    width = domain.high - domain.low
    if width < np.inf:
        return jnp.asarray(domain.low + width * (0.5 + _SAMPLE_HALF_WIDTH * coordinate))
    return jnp.asarray(_inside_by(domain, _NEUTRAL_SIZE * np.exp(_SAMPLE_LOG_RANGE * coordinate)))


def kronecker_sequence(dimensions: int) -> np.ndarray:
    """Quasi-random points, a row each, that start at the origin and fill (−1, 1) on every axis.

    In d dimensions the steps are the inverse powers of the root of x^(d+1) = x + 1, which
    generalises the golden ratio.
    """
    root = 2.0
    for _ in range(30):  # Each fixed-point iteration divides the error by 3 or more.
        root = (1 + root) ** (1 / (1 + dimensions))
    steps = root ** -np.arange(1.0, 1 + dimensions)
    return 2 * ((0.5 + np.outer(np.arange(_SAMPLES), steps)) % 1) - 1
