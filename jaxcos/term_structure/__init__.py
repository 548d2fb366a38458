"""The market: a forward and a discount factor for each time.

Users build a `Market` from numbers, `Curve`s and cash dividends. Contracts and solvers see it as a
`TermStructure`, which is `FlatRates` if it has only numbers, and otherwise a `DatedMarket`.

Times are in years from today. In a `TermStructure`, each number may be an array with an entry for
each option, or an `Expansion` that carries its derivatives for the Greeks.
"""

from jaxcos.term_structure.curve import Curve
from jaxcos.term_structure.dated import DatedInputs, DatedMarket
from jaxcos.term_structure.flat import FlatRates, GivenForward, TermStructure
from jaxcos.term_structure.market import Market

__all__ = [
    "Curve",
    "DatedInputs",
    "DatedMarket",
    "FlatRates",
    "GivenForward",
    "Market",
    "TermStructure",
]
