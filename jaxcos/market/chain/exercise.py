"""Whether the options are American: by the user, the table, the product, or else the prices."""

import re

from jaxcos.market.cells.symbols import AMERICAN_PRODUCTS, COINS, EUROPEAN_PRODUCTS, is_coin_symbol
from jaxcos.market.chain.american.equivalent import prices_are_american
from jaxcos.market.chain.state import Chain

_OPTION = "exercise= (--exercise)"


def is_american(chain: Chain, exercise: str | None) -> bool:
    """Vols without prices are the same in either style."""
    if not chain.has_prices:
        return False
    if exercise:
        american, why = exercise == "american", f"as {_OPTION} says"
    elif stated := _by_column(chain) or _by_product(chain):
        american, why = stated
    elif american := prices_are_american(chain):
        why = f"as their prices show: see {_OPTION}"
    else:
        why = f"as their prices show no early exercise: see {_OPTION}"
    chain.table.notes.append(
        f"The options were read as {'American' if american else 'European'}, {why}."
        + " Vols and prices are those of the equivalent European options." * american
    )
    return american


def _by_column(chain: Chain) -> tuple[bool, str] | None:
    if "style" not in chain.options:
        return None
    counts, name = chain.options["style"].value_counts(), chain.table.names("style")
    american, european = (
        sum(count for word, count in counts.items() if re.match(pattern, str(word), re.I))
        for pattern in ("a$|amer", "eu?$|eur")
    )
    if american and european:
        chain.table.doubts.append(
            f"Column {name} has {american} American and {european} European options, and all were "
            f"read as the commoner: read each style's rows apart, or choose with {_OPTION}."
        )
    return (american > european, f"as column {name} says") if american or european else None


def _by_product(chain: Chain) -> tuple[bool, str] | None:
    fields, row = chain.table.fields, chain.options.index[0]
    has_coin_symbols = "symbol" in fields and is_coin_symbol(fields["symbol"].values[row])
    if has_coin_symbols or "forward" in chain.options:  # Only prices in coin have one by now.
        return False, "as those on coins are"
    for field in ("symbol_root", "root", "underlying"):
        cell = fields[field].values[row] if field in fields else None
        name = re.split(r"[ /_.-]", str(cell).upper().strip("^$_. "))[0]
        # Funds have taken some coins' tickers, and their options have the stock exchanges' symbols.
        if name in EUROPEAN_PRODUCTS or (name in COINS and "symbol" not in fields):
            return False, f"as those on {name} are"
        if name in AMERICAN_PRODUCTS:
            return True, f"as those on {name} are"
    return None
