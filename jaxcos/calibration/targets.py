"""Quotes as the fit reads them: grouped by maturity, and padded to one of a few sizes.

With few sizes, a traced fit to another number of quotes usually reuses its compiled program. `xp`
is `numpy` for concrete values and `jax.numpy` for traced ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcos.engine.groups import MaturityGroups, group_concrete, group_traced
from jaxcos.market.quotes import Quotes
from jaxcos.numerics.arrays import float_type, is_traced, namespace
from jaxcos.numerics.types import BoolArray, FloatArray, Namespace

# The padded sizes, each with the number of strikes that the pricer takes in a row of one maturity.
# A larger chain has more strikes at each expiry. Beyond these, the sizes are powers of two, and
# the rows twice as wide as the last here.
_WIDTHS = {128: 16, 512: 32, 2048: 64, 8192: 128}
# This exceeds any maturity, so that adding it ranks a quote after all of those near the money.
_WING_PENALTY = 1e3


class Targets(NamedTuple):
    """The padded columns. Padding repeats the last quote, with a weight of 0."""

    z: FloatArray  # The log-moneyness ln(K/F).
    maturity: FloatArray
    vol: FloatArray
    weight: FloatArray  # The weights sum to 1.
    is_quote: BoolArray  # True for a quote, and false for padding.
    groups: MaturityGroups
    strike: FloatArray  # Only messages use it, to name a quote.

    @property
    def columns(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """The columns that the cost depends on: `z`, `maturity`, `vol` and `weight`."""
        return self.z, self.maturity, self.vol, self.weight

    def maturity_range(self) -> tuple[FloatArray, FloatArray]:
        """The first and the last maturity among the quotes that have weight."""
        xp, used = namespace(self.maturity, self.weight), self.weight > 0
        return xp.where(used, self.maturity, np.inf).min(), xp.where(used, self.maturity, 0).max()

    def residuals(self, vols: FloatArray) -> FloatArray:
        """A model's `vols` less the quoted ones, and 0 for a quote of weight 0."""
        return namespace(vols, self.vol, self.weight).where(self.weight > 0, vols - self.vol, 0)


def make_targets(quotes: Quotes) -> Targets:
    """The quotes, padded. Concrete columns stay in NumPy, where a new length compiles nothing."""
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as read_quotes gives, got {type(quotes).__name__}")
    if np.ndim(quotes.strike) != 1:
        raise ValueError(f"a stack of quotes goes through jax.vmap; got {np.shape(quotes.strike)}")
    count = len(quotes)
    next_power_of_two = 1 << (count - 1).bit_length()
    size = min([n for n in _WIDTHS if n >= count], default=next_power_of_two)

    def padded(column: FloatArray, mode: str = "edge") -> FloatArray:
        xp = _library(column)
        return xp.pad(xp.asarray(column, float), (0, size - count), mode)

    strike, forward, maturity, vol = map(
        padded, (quotes.strike, quotes.forward, quotes.maturity, quotes.implied_vol)
    )
    weight = padded(np.ones(count) if quotes.weight is None else quotes.weight, "constant")
    if not is_traced(weight) and not weight.any():
        raise ValueError("every quote has weight 0, so there is nothing to fit")
    z = _library(strike, forward).log(strike / forward)
    is_quote = np.arange(size) < count
    groups = _group(maturity[:count], size, _WIDTHS.get(size, 256))
    z, maturity, vol, weight, strike = (
        x.astype(float_type()) for x in (z, maturity, vol, weight / weight.sum(), strike)
    )
    return Targets(z, maturity, vol, weight, is_quote, groups, strike)


def smile_features(targets: Targets) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The at-the-money vols of the first and last expiry, and the slope of vol against ln(K/F)."""
    xp = namespace(*targets.columns)
    used = targets.weight > 0
    deviations = targets.z / (targets.vol * xp.sqrt(targets.maturity))

    def at_the_money_vol(rank: FloatArray) -> FloatArray:
        """The vol nearest the money, in the expiry of the least `rank`."""
        # An expiry with no quote within a standard deviation of the money is skipped if possible.
        rank = xp.where(xp.abs(deviations) > 1, rank + _WING_PENALTY, rank)
        rank = xp.where(used, rank, xp.inf)
        return targets.vol[xp.argmin(xp.where(rank == rank.min(), xp.abs(targets.z), xp.inf))]

    # The skew is the slope of a regression in which quotes count little beyond one standard
    # deviation. The tiny term in the divisor makes it 0 if all quotes have the same z.
    weight = targets.weight / (1 + deviations**4)
    centred = targets.z - xp.sum(weight * targets.z) / weight.sum()
    skew = xp.sum(weight * centred * targets.vol) / (xp.sum(weight * centred**2) + 1e-12)
    return at_the_money_vol(targets.maturity), at_the_money_vol(-targets.maturity), skew


def _group(maturity: Any, size: int, width: int) -> MaturityGroups:
    """Rows of the real quotes alone, so that padding costs the pricer next to nothing."""
    count, xp = len(maturity), _library(maturity)
    if xp is np:
        groups = group_concrete(maturity, width)
    else:
        maturity = jax.lax.stop_gradient(maturity)
        groups = group_traced(maturity, width, jnp.argsort(maturity))
    index = np.arange(size, dtype=np.int32)
    order = xp.where(index < count, xp.pad(groups.order, (0, size - count)), index)
    starts = xp.pad(groups.starts, (0, size - count), "edge")
    return MaturityGroups(order, xp.where(starts < count, starts, size).astype(np.int32), width)


def _library(*columns: FloatArray) -> Namespace:
    """`jax.numpy` if a column is traced. Concrete ones go to NumPy, even if they are JAX's."""
    return jnp if any(map(is_traced, columns)) else np
