"""Options on the mean of the spot over several dates."""

from typing import Any

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import namespace
from jaxcos.products.contract import Contract, Count
from jaxcos.products.dates import check_dates, dates_are_valid
from jaxcos.products.inputs import Inputs


class Asian(Contract):
    """A call pays (A − K)⁺ at maturity, and a put (K − A)⁺.

    A is the equally weighted mean of the fixings in `past` and of the spot on `dates`, which is a
    count n, meaning T/n, 2T/n … T, or increasing times in years. Today's spot counts only if 0 is
    among them. If all fixings are past, `dates` is 0 or empty.

    >>> import jaxcos as jc
    >>> market = {"spot": 100.0, "rate": 0.04, "dividend": 0.04}
    >>> for monthly in jc.Asian(12), jc.Asian(12, geometric=True):
    ...     print(f"{jc.price(jc.Black(0.2), 100.0, 1.0, **market, contract=monthly):.5f}")
    4.69709
    4.53392
    """

    dates: Any
    geometric: bool = False
    past: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_terms(None)

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        self._check_terms(inputs.maturity)

    def _check_terms(self, maturity: Any) -> None:
        if np.ndim(self.past) != 1:
            raise ValueError(f"past must be a list of the fixings so far, got {self.past}")
        checks.POSITIVE.check("past", self.past)
        check_dates(self.dates, maturity, least=0 if len(self.past) else 1)


def count_of_dates(contract: Asian) -> int:
    """How many fixings are still to come."""
    return int(contract.dates) if type(contract.dates) is Count else len(contract.dates)


def terms_are_valid(contract: Asian, maturity: Any) -> Any:
    """What `check` asks of concrete terms, as a mask that broadcasts against `maturity`."""
    positive = namespace(contract.past).all(checks.POSITIVE.holds(contract.past))
    return positive & dates_are_valid(contract.dates, maturity)
