"""The exponential filter, for series whose truncation error φ does not bound.

A kink or a jump in the value makes a truncated series oscillate everywhere (Gibbs's phenomenon).
Fading out the highest modes confines the oscillation to the neighbourhood of its source.
"""

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray

# The filter acts on every date, so it must leave the low modes almost untouched. At this order the
# exponent at half the highest mode is 1/65,536 of that at the highest.
_ORDER = 16


def filter_exponent(fraction: FloatArray, strength: int, is_bounded: BoolArray) -> FloatArray:
    """Return −ln of the filter's factor for the modes at each `fraction` of the highest.

    `strength` is the exponent at the highest mode. Where the truncation error `is_bounded`, the
    exponent is 0, since a filter would add an error that the bound does not cover.
    """
    xp = namespace(fraction, is_bounded)
    return xp.where(is_bounded, 0, strength) * xp.minimum(fraction, 1) ** _ORDER
