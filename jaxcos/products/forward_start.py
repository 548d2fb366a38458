"""Options whose strike is set on a later date."""

import numpy as np

from jaxcos import checks
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.products.contract import Contract
from jaxcos.products.dates import check_not_after, is_not_after


class ForwardStart(Contract):
    """A call pays (S_T − K·S_reset)⁺ at maturity, so the strike K is a multiple. A put mirrors it.

    Attributes:
        reset: The time in years at which the strike is set.

    Examples:
        >>> import jaxcos as jc
        >>> market = {"spot": 60.0, "rate": 0.08, "dividend": 0.04}
        >>> call = jc.price(jc.Black(0.3), 1.1, 1.0, **market, contract=jc.ForwardStart(0.25))
        >>> print(f"{call:.4f}")
        4.4065
    """

    reset: FloatArray

    _domain = {"reset": checks.NON_NEGATIVE}

    def _check_form(self) -> None:
        if np.ndim(self.reset):
            raise ValueError(
                f"reset must be one time in years, got {self.reset}. Several go through jax.vmap"
            )

    def _check_maturity(self, maturity: FloatArray) -> None:
        check_not_after("reset", self.reset, maturity)

    def _conditions(self, maturity: FloatArray) -> BoolArray:
        return is_not_after(self.reset, maturity)
