"""Options whose strike is set on a later date."""

from typing import Any

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced
from jaxcos.products.contract import Contract
from jaxcos.products.dates import ROUNDING
from jaxcos.products.inputs import Inputs


class ForwardStart(Contract):
    """A call pays (S_T − K·S_reset)⁺ at maturity, so the strike K is a multiple. A put mirrors it.

    >>> import jaxcos as jc
    >>> market = {"spot": 60.0, "rate": 0.08, "dividend": 0.04}
    >>> call = jc.price(jc.Black(0.3), 1.1, 1.0, **market, contract=jc.ForwardStart(0.25))
    >>> print(f"{call:.4f}")
    4.4065
    """

    reset: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_reset()

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        self._check_reset()
        if is_traced(self.reset) or is_traced(inputs.maturity) or not np.size(inputs.maturity):
            return
        reset, shortest = float(self.reset), np.min(np.asarray(inputs.maturity))
        if reset > shortest * (1 + ROUNDING):
            raise ValueError(f"reset must not pass maturity, got {reset:g} after {shortest:g}")

    def _check_reset(self) -> None:
        if np.ndim(self.reset):
            raise ValueError(
                f"reset must be one time in years, got {self.reset}. Several go through jax.vmap"
            )
        checks.NON_NEGATIVE.check("reset", self.reset)
