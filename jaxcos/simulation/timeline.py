"""The periods of the paths, and what the market does in each."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import is_traced, stop_gradient
from jaxcos.numerics.times import just_after
from jaxcos.numerics.types import FloatArray
from jaxcos.term_structure import TermStructure
from jaxcos.term_structure.dated import SpotDividends, dividends_of

# Periods count as equal if their lengths agree within this share. It allows for rounding, which in
# float32 is a large share of a day that is years away.
_EQUAL_LENGTHS = 1e-3


class Timeline(NamedTuple):
    """The times asked for and those of any dividends that drop a spot, in order."""

    ends: Array  #: That of each period. The first period starts today.
    paid: Array  #: By how much each asset (a column) drops at the end of each period (a row).
    asked: Array | None  #: The periods that end at the times asked for, or None if all do.

    @classmethod
    def of(cls, times: Array, markets: Sequence[TermStructure]) -> Self:
        ends, paid = times, jnp.zeros((len(times), len(markets)))
        for asset, market in enumerate(markets):
            if isinstance(cash := dividends_of(market), SpotDividends):
                # A dividend that is within rounding of a time is paid no later than that time.
                following = jnp.searchsorted(just_after(times), cash.times)
                is_paid = following < len(times)
                when = jnp.minimum(cash.times, times[jnp.minimum(following, len(times) - 1)])
                amounts = jnp.zeros((len(when), len(markets)))
                amounts = amounts.at[:, asset].set(jnp.where(is_paid, cash.amounts, 0))
                ends, paid = jnp.concatenate([when, ends]), jnp.concatenate([amounts, paid])
        if len(ends) == len(times):
            return cls(ends, paid, None)
        # The sort is stable, so a dividend stays before a time that it shares.
        order = jnp.argsort(stop_gradient(ends), stable=True)
        # Equal times all move with the last of them, since a period of no length has no derivative
        # by its length.
        ends = ends[order]
        last_equal = jnp.searchsorted(ends, ends, side="right") - 1
        return cls(ends[last_equal], paid[order], jnp.argsort(order)[-len(times) :])

    @property
    def starts(self) -> Array:
        return jnp.concatenate([jnp.zeros(1), self.ends[:-1]])


def has_equal_periods(times: FloatArray, markets: Sequence[TermStructure]) -> bool:
    """Whether all periods are known to have one length, apart from a first that has none."""
    if is_traced(times) or any(isinstance(dividends_of(m), SpotDividends) for m in markets):
        return False
    lengths = np.diff(np.asarray(times), prepend=0)
    lengths = lengths[lengths > 0]
    return bool(lengths.size and np.ptp(lengths) <= _EQUAL_LENGTHS * lengths.min())
