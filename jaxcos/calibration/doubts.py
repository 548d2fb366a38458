"""The record of a fit's diagnosis.

Pickled fits name this module, the class `Doubt` and the order of its fields, so those must stay as
they are. The rest of the package calls the class `Diagnosis`.
"""

from typing import NamedTuple

from jaxcos.numerics.types import FloatArray, IntArray


class Doubt(NamedTuple):
    """What makes a fit unusable, if anything, in arrays of fixed shape that can be traced."""

    cause: IntArray  # The number of a `defects.Defect`, which is 0 if the fit has none.
    total: IntArray  # How many quotes or parameters are at fault, or how many quotes are missing.
    places: IntArray  # The indices of the first few, in the quotes or the flattened parameters.
    quotes: FloatArray  # For each index of a quote, a row with its strike, maturity and vol.


Diagnosis = Doubt
