"""Market quotes, and reading them from files."""

from jaxcos.market.quotes import Quotes
from jaxcos.market.reader import read_quotes

__all__ = ["Quotes", "read_quotes"]
