"""Options on the mean of the spot over several dates."""

import numpy as np

from jaxcos import checks
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.products.contract import Contract
from jaxcos.products.dates import Dates, are_valid, check_dates, check_not_after


class Asian(Contract):
    """A call pays (A − K)⁺ at maturity, and a put (K − A)⁺.

    A is the equally weighted mean of the fixings in `past` and of the spot on `dates`.

    Attributes:
        dates: A count n, which means T/n, 2T/n … T, or increasing times in years. Today's spot
            counts only if 0 is among them. If all fixings are past, it is 0 or empty.
        geometric: Whether the mean is the geometric one.
        past: The fixings so far.

    Examples:
        >>> import jaxcos as jc
        >>> market = {"spot": 100.0, "rate": 0.04, "dividend": 0.04}
        >>> for monthly in jc.Asian(12), jc.Asian(12, geometric=True):
        ...     print(f"{jc.price(jc.Black(0.2), 100.0, 1.0, **market, contract=monthly):.5f}")
        4.69709
        4.53392
    """

    dates: Dates
    geometric: bool = False
    past: FloatArray = ()

    _domain = {"dates": checks.NON_NEGATIVE, "past": checks.POSITIVE}

    def _check_form(self) -> None:
        if np.ndim(self.past) != 1:
            raise ValueError(f"past must be a list of the fixings so far, got {self.past}")
        check_dates(self.dates, least=0 if len(self.past) else 1)

    def _check_maturity(self, maturity: FloatArray) -> None:
        check_not_after("dates", self.dates, maturity)

    def _conditions(self, maturity: FloatArray) -> BoolArray:
        return are_valid(self.dates, maturity)
