"""What the loop over time asks of each independent part of a model."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from jax import Array


class Period(NamedTuple):
    """One stretch between two times of the paths. It may have no length."""

    start: Array
    end: Array
    key: Array  #: The random key of this period and source.
    paths: int


class Move(NamedTuple):
    """What a source does in one period. Each array has an entry for each path."""

    #: For each asset, a change in ln F whose exponential has the mean 1.
    log_returns: Sequence[Array]
    variance: Array | None = None  #: At the end of the period, if the source has one.


class Source(Protocol):
    """A source of randomness. The log return of a model is the sum of those of its sources."""

    def move(self, period: Period, variance: Array | None) -> Move:
        """Draw one period, given the source's own variance at its start."""
