"""Finding the exercise style: from the user, the table, the product, or else the prices."""

import re
from typing import NamedTuple

from jaxcos.market.cells.symbols import (
    AMERICAN_PRODUCTS,
    COINS,
    EUROPEAN_PRODUCTS,
    is_coin_symbol,
    to_root,
)
from jaxcos.market.chain.american.equivalent import prices_are_american
from jaxcos.market.chain.state import Chain

_OPTION = "exercise= (--exercise)"


class _Style(NamedTuple):
    is_american: bool
    reason: str  # Completes the note "The options were read as American, ...".


def is_american(chain: Chain, exercise: str | None) -> bool:
    """Whether to read the prices as American. Adds a note that says why."""
    if not chain.has_prices:
        return False  # Vols are taken as they are, whatever the style.
    if exercise:
        style = _Style(exercise == "american", f"as {_OPTION} says")
    else:
        style = _by_column(chain) or _by_product(chain) or _by_prices(chain)
    if style.is_american:
        chain.table.notes.append(
            f"The options were read as American, {style.reason}. Vols and prices are those of the "
            "equivalent European options."
        )
    else:
        chain.table.notes.append(f"The options were read as European, {style.reason}.")
    return style.is_american


def _by_column(chain: Chain) -> _Style | None:
    if "style" not in chain.options:
        return None
    counts = chain.options["style"].value_counts()

    def count(pattern: str) -> int:
        return sum(n for word, n in counts.items() if re.match(pattern, str(word), re.I))

    american, european = count("a$|amer"), count("eu?$|eur")
    if not american and not european:
        return None
    name = chain.table.column_names("style")
    if american and european:
        chain.table.warnings.append(
            f"Column {name} has {american} American and {european} European options, and all were "
            f"read as the commoner: read each style's rows apart, or choose with {_OPTION}."
        )
    return _Style(american > european, f"as column {name} says")


def _by_product(chain: Chain) -> _Style | None:
    """The style of a well-known underlying. All rows have the same one, so the first is used."""
    fields, row = chain.table.fields, chain.options.index[0]
    has_coin_symbols = "symbol" in fields and is_coin_symbol(fields["symbol"].values[row])
    # This early, the options have a forward only if it was needed to convert prices in coin.
    was_in_coin = "forward" in chain.options
    if has_coin_symbols or was_in_coin:
        return _Style(False, "as those on coins are")
    for field in ("symbol_root", "root", "underlying"):
        if field not in fields:
            continue
        name = re.split(r"[ /_.-]", to_root(fields[field].values[row]))[0]
        # Some funds have a coin's ticker. Their options have the symbols of a stock exchange.
        is_coin = name in COINS and "symbol" not in fields
        if name in EUROPEAN_PRODUCTS or is_coin:
            return _Style(False, f"as those on {name} are")
        if name in AMERICAN_PRODUCTS:
            return _Style(True, f"as those on {name} are")
    return None


def _by_prices(chain: Chain) -> _Style:
    if prices_are_american(chain):
        return _Style(True, f"as their prices show: see {_OPTION}")
    return _Style(False, f"as their prices show no early exercise: see {_OPTION}")
