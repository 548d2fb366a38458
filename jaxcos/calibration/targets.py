"""Quotes as the fit reads them: grouped by maturity, and padded to one of a few sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine.groups import MaturityGroups, group_concrete, group_traced
from jaxcos.market.quotes import Quotes
from jaxcos.numerics.arrays import float_type, is_traced, namespace

# Each size class with the strikes in a row. Larger ones go by powers of two.
_WIDTHS = {128: 16, 512: 32, 2048: 64, 8192: 128}


class Targets(NamedTuple):
    z: Any  # ln(K/F).
    maturity: Any
    vol: Any
    weight: Any  # Sums to 1.
    real: Any  # False for padding.
    runs: MaturityGroups
    strike: Any  # To name a quote by.


def make_targets(quotes: Quotes) -> Targets:
    """Concrete columns stay in NumPy, where a new length compiles nothing."""
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as read_quotes gives, got {type(quotes).__name__}")
    if np.ndim(quotes.strike) != 1:
        raise ValueError(f"a stack of quotes goes through jax.vmap; got {np.shape(quotes.strike)}")
    count = len(quotes)
    size = min([n for n in _WIDTHS if n >= count], default=1 << (count - 1).bit_length())

    def padded(column: Any, mode: Any = "edge") -> Any:
        xp = _library(column)
        return xp.pad(xp.asarray(column, float), (0, size - count), mode)

    strike, forward, maturity, vol = map(
        padded, (quotes.strike, quotes.forward, quotes.maturity, quotes.implied_vol)
    )
    weight = padded(np.ones(count) if quotes.weight is None else quotes.weight, "constant")
    if not is_traced(weight) and not weight.any():
        raise ValueError("every quote has weight 0, so there is nothing to fit")
    z, real = _library(strike, forward).log(strike / forward), np.arange(size) < count
    runs = _group(maturity[:count], size, _WIDTHS.get(size, 256))
    z, maturity, vol, weight, strike = (
        x.astype(float_type()) for x in (z, maturity, vol, weight / weight.sum(), strike)
    )
    return Targets(z, maturity, vol, weight, real, runs, strike)


def smile_features(targets: Targets) -> tuple[Array, Array, Array]:
    """The at-the-money vols of the first and last expiry, and the slope of vol against ln(K/F)."""
    xp = namespace(*targets[:4])
    used, deviations = targets.weight > 0, targets.z / (targets.vol * xp.sqrt(targets.maturity))

    def at_the_money(order: Array) -> Array:
        # Skip an expiry that is quoted only in its wings.
        order = xp.where(used, order + 1e3 * (xp.abs(deviations) > 1), xp.inf)
        return targets.vol[xp.argmin(xp.where(order == order.min(), xp.abs(targets.z), xp.inf))]

    weight = targets.weight / (1 + deviations**4)
    centred = targets.z - xp.sum(weight * targets.z) / weight.sum()
    skew = xp.sum(weight * centred * targets.vol) / (xp.sum(weight * centred**2) + 1e-12)
    return at_the_money(targets.maturity), at_the_money(-targets.maturity), skew


def _group(maturity: Any, size: int, width: int) -> MaturityGroups:
    """Rows of the real quotes alone, so that padding costs the pricer next to nothing."""
    count, xp = len(maturity), _library(maturity)
    if xp is np:
        runs = group_concrete(maturity, width)
    else:
        maturity = jax.lax.stop_gradient(maturity)
        runs = group_traced(maturity, width, jnp.argsort(maturity))
    index = np.arange(size, dtype=np.int32)
    order = xp.where(index < count, xp.pad(runs.order, (0, size - count)), index)
    starts = xp.pad(runs.starts, (0, size - count), "edge")
    return MaturityGroups(order, xp.where(starts < count, starts, size).astype(np.int32), width)


def _library(*columns: Any) -> Any:
    return jnp if any(map(is_traced, columns)) else np
