"""What the contracts share that reduce to a European option on another φ."""

from typing import Any, NamedTuple

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import float_type, namespace
from jaxcos.products.inputs import Inputs


class Given(NamedTuple):
    """Options on a spot. An invalid one has a strike of NaN, and harmless values otherwise."""

    strike: Any
    maturity: Any
    spot: Any
    rate: Any
    dividend: Any

    @classmethod
    def of(cls, inputs: Inputs, valid: Any) -> "Given":
        """`valid` is whether the contract's own terms are."""
        numbers = {"rate": 0.0, "dividend": 0.0} | inputs.numbers()
        xp = namespace(valid, *numbers.values())
        numbers = {name: xp.asarray(value, float_type()) for name, value in numbers.items()}
        if xp is not np:
            for name, value in numbers.items():
                sound = checks.ARGUMENTS[name].holds(value)
                numbers[name], valid = xp.where(sound, value, 1.0), valid & sound
            numbers["strike"] = xp.where(valid, numbers["strike"], np.nan)
        return cls(**numbers)
