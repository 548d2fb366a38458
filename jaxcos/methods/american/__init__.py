"""American options under Black's model, from the integral equation of the exercise boundary."""

from jaxcos.methods.american.derivatives import (
    Sensitivities,
    american_price,
    american_sensitivities,
    american_vol,
    sensitivities_of,
)
from jaxcos.methods.american.inverse import Cause, find_vol
from jaxcos.methods.american.refine import DEFAULT_TOLERANCE, allowed_error
from jaxcos.methods.american.scheme import COARSE, FINE
from jaxcos.methods.american.value import (
    OneMarket,
    Options,
    boundary_of_each,
    exercise_boundary,
    price_at,
    price_on,
)

__all__ = [
    "COARSE",
    "DEFAULT_TOLERANCE",
    "FINE",
    "Cause",
    "OneMarket",
    "Options",
    "Sensitivities",
    "allowed_error",
    "american_price",
    "american_sensitivities",
    "american_vol",
    "boundary_of_each",
    "exercise_boundary",
    "find_vol",
    "price_at",
    "price_on",
    "sensitivities_of",
]
