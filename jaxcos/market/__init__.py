"""Market quotes, and reading them from files."""

from jaxcos.market.quotes import Quotes

__all__ = ["Quotes"]
