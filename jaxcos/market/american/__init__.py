"""Chains of American options: telling them by their prices, and reading them as European ones.

All of it is NumPy on the host, in float64, and compiles nothing.
"""

from jaxcos.market.american.carry import Carry, Given, american_carry, exercise_style
from jaxcos.market.american.equivalent import Equivalent, european_equivalent
from jaxcos.market.american.pairs import Chain

__all__ = [
    "Carry",
    "Chain",
    "Equivalent",
    "Given",
    "american_carry",
    "european_equivalent",
    "exercise_style",
]
