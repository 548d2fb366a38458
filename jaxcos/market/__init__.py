"""Market quotes, and reading them from files.

The reader has four stages, each a subpackage:

1. `files` turns a file or a DataFrame into rectangles of cells.
2. `tables` finds the layout of the quotes, and gives a column of cells for each field.
3. `options` parses those columns into a row of numbers for each option.
4. `chain` finds forwards and vols, drops unusable quotes and checks the result.

The subpackage `cells` parses single numbers, dates and symbols for the last three. The module
`days` runs the stages, for `read_quotes` and for `read_history`.
"""

from jaxcos.market.history import read_history
from jaxcos.market.quotes import Quotes
from jaxcos.market.reader import read_quotes

__all__ = ["Quotes", "read_history", "read_quotes"]
