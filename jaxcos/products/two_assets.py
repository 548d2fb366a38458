"""Options on two assets. They take a `TwoAssetModel`, and pairs for `spot` and `dividend`."""

from typing import ClassVar

import numpy as np

from jaxcos import checks
from jaxcos.numerics.types import FloatArray
from jaxcos.products.contract import Contract


class TwoAssetContract(Contract):
    """Base class of the contracts on two assets."""

    strikes: ClassVar[checks.Interval] = checks.NON_NEGATIVE


class Basket(TwoAssetContract):
    """A call pays (w₁S₁ + w₂S₂ − K)⁺ at maturity. Weights and strike may have any sign.

    Attributes:
        weights: The pair (w₁, w₂). A spread has (1, −1).

    Examples:
        >>> import jaxcos as jc
        >>> market = {"spot": (100.0, 96.0), "rate": 0.1, "dividend": (0.05, 0.05)}
        >>> model, spread = jc.TwoAssetBlack(0.2, 0.1, 0.5), jc.Basket((1, -1))
        >>> print(f"{jc.price(model, 2.0, 1.0, **market, contract=spread):.6f}")
        7.542324
    """

    weights: FloatArray

    strikes: ClassVar[checks.Interval] = checks.FINITE
    _domain = {"weights": checks.FINITE}

    def _check_form(self) -> None:
        if np.shape(self.weights) != (2,):
            raise ValueError(
                f"weights must be two numbers, such as (1, -1) for a spread, got {self.weights}"
            )


class BestOf(TwoAssetContract):
    """A call pays (max(S₁, S₂) − K)⁺ at maturity, and a put (K − max(S₁, S₂))⁺.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.TwoAssetBlack(0.2, 0.1, 0.5)
        >>> print(f"{jc.price(model, 100.0, 1.0, spot=(100.0, 96.0), contract=jc.BestOf()):.4f}")
        8.7017
    """


class WorstOf(TwoAssetContract):
    """A call pays (min(S₁, S₂) − K)⁺ at maturity, and a put (K − min(S₁, S₂))⁺.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.TwoAssetBlack(0.2, 0.1, 0.5)
        >>> print(f"{jc.price(model, 100.0, 1.0, spot=(100.0, 96.0), contract=jc.WorstOf()):.4f}")
        1.4927
    """
