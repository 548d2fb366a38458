"""Options on two assets. They take a `TwoAssetModel`, and pairs for `spot` and `dividend`."""

from typing import Any, ClassVar

import numpy as np

from jaxcos import checks
from jaxcos.products.contract import Contract
from jaxcos.products.inputs import Inputs


class TwoAssetContract(Contract):
    strikes: ClassVar[checks.Interval] = checks.NON_NEGATIVE


class Basket(TwoAssetContract):
    """A call pays (w₁S₁ + w₂S₂ − K)⁺ at maturity. Weights and strike may have any sign.

    >>> import jaxcos as jc
    >>> market = {"spot": (100.0, 96.0), "rate": 0.1, "dividend": (0.05, 0.05)}
    >>> model, spread = jc.TwoAssetBlack(0.2, 0.1, 0.5), jc.Basket((1, -1))
    >>> print(f"{jc.price(model, 2.0, 1.0, **market, contract=spread):.6f}")
    7.542324
    """

    weights: Any

    strikes: ClassVar[checks.Interval] = checks.FINITE

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_weights()

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        self._check_weights()

    def _check_weights(self) -> None:
        if np.shape(self.weights) != (2,):
            raise ValueError(
                f"weights must be two numbers, such as (1, -1) for a spread, got {self.weights}"
            )
        checks.FINITE.check("weights", self.weights)


class BestOf(TwoAssetContract):
    """A call pays (max(S₁, S₂) − K)⁺ at maturity, and a put (K − max(S₁, S₂))⁺."""


class WorstOf(TwoAssetContract):
    """A call pays (min(S₁, S₂) − K)⁺ at maturity, and a put (K − min(S₁, S₂))⁺."""
