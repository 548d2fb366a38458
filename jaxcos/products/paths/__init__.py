"""Contracts on which something happens on each of a list of dates."""

from typing import Any

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced
from jaxcos.products.contract import Contract
from jaxcos.products.dates import check_dates
from jaxcos.products.inputs import Inputs


class Bermudan(Contract):
    """A call pays (S_t − K)⁺ on one of the `dates`, which the holder chooses. A put mirrors it.

    `dates` is a count n, which means T/n, 2T/n … T, or increasing times in years.

    >>> import jaxcos as jc
    >>> market = {"spot": 100.0, "rate": 0.1, "call": False}
    >>> print(f"{jc.price(jc.Black(0.2), 110.0, 1.0, **market, contract=jc.Bermudan(10)):.6f}")
    10.479520
    """

    dates: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        check_dates(self.dates)

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        check_dates(self.dates, inputs.maturity)


class Barrier(Contract):
    """The European payoff, unless S is at or beyond `lower` or `upper` on one of the `dates`.

    With `knock_in` it pays only if S is so. A knock-out pays `rebate` on that date, and a knock-in
    that never came pays it at maturity. The levels and the rebate broadcast with the strike.

    >>> import jaxcos as jc
    >>> barrier = jc.Barrier(dates=25, lower=95.0)
    >>> print(f"{jc.price(jc.Black(0.2), 100.0, 0.5, spot=100.0, rate=0.1, contract=barrier):.5f}")
    6.63156
    """

    dates: Any
    lower: Any = None
    upper: Any = None
    knock_in: bool = False
    rebate: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_dates(self.dates)
        self._check_levels()

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        check_dates(self.dates, inputs.maturity)
        self._check_levels(inputs.shape())

    def _check_levels(self, options: tuple[int, ...] = ()) -> None:
        lower, upper = self.lower, self.upper
        shapes = {name: np.shape(getattr(self, name)) for name in ("lower", "upper", "rebate")}
        try:
            np.broadcast_shapes(options, *shapes.values())
        except ValueError:
            raise ValueError(
                f"the shapes do not broadcast: {shapes | {'options': options}}"
            ) from None
        if lower is None and upper is None:
            raise ValueError("a Barrier needs a level: give lower, upper or both")
        checks.FINITE.check("rebate", self.rebate)
        checks.NON_NEGATIVE.check("lower", lower)
        if upper is not None and not is_traced(upper):
            # An infinite level is never reached, which lets one array hold barriers of both kinds.
            checks.POSITIVE.check("upper", np.where(np.asarray(upper) == np.inf, 1, upper))
        if lower is None or upper is None or is_traced(lower) or is_traced(upper):
            return
        pairs = np.reshape(np.broadcast_arrays(lower, upper), (2, -1))
        if len(crossed := np.flatnonzero(pairs[0] >= pairs[1])):
            low, high = pairs[:, crossed[0]]
            raise ValueError(f"lower must be below upper, got lower={low:g} and upper={high:g}")
