"""Market quotes, and reading them from files.

The reader's stages are `files`, `tables`, `options` and `chain`, in that order. All use `cells`.
"""

from jaxcos.market.quotes import Quotes
from jaxcos.market.reader import read_quotes

__all__ = ["Quotes", "read_quotes"]
