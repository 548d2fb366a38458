"""What `jaxcos price` does differently for two assets."""

import numpy as np

from jaxcos.numerics.types import FloatArray
from jaxcos.products.contract import Contract
from jaxcos.products.two_assets import Basket, BestOf

# The flags that take a number for each asset, each with an example for the error message.
_PAIRS = {"spot": "100,96", "dividend": "0.01,0.02"}


def market_of(given: dict[str, str | None]) -> dict[str, FloatArray]:
    """The market's keyword arguments, from flags in which a comma separates the two assets."""
    # This import loads pandas, which `--help` should not wait for.
    from jaxcos.market.arguments import checked_market

    if given["forward"] or given["discount"]:
        raise ValueError("two assets need --spot S1,S2 and --rate, not --forward or --discount")
    pairs = {name: text.split(",") for name in _PAIRS if (text := given[name]) is not None}
    for name, pair in pairs.items():
        if len(pair) != 2:
            raise ValueError(f"--{name} needs a number for each asset, as {_PAIRS[name]}")
    first, second = (
        checked_market(**given | {name: pair[i] for name, pair in pairs.items()})._asdict()
        for i in range(2)
    )
    return first | {name: (first[name], second[name]) for name in pairs}


def default_strikes(
    contract: Contract, spot: tuple[float, float], moneyness: np.ndarray
) -> np.ndarray:
    """Strikes around today's level of what the contract pays on, one for each `moneyness`."""
    if not isinstance(contract, Basket):
        return moneyness * (max(spot) if isinstance(contract, BestOf) else min(spot))
    amounts = contract.weights * np.array(spot)
    level = amounts.sum()
    # A spread's level may be 0, so the spacing follows the largest of the level and the amounts.
    return level + (moneyness - 1) * np.abs([*amounts, level]).max()


def columns_of(name: str, value: np.ndarray) -> dict[str, FloatArray]:
    """A Greek's columns: delta_1 and delta_2, or gamma_11, gamma_12 and gamma_22."""
    if name == "gamma":
        return {f"gamma_{i + 1}{j + 1}": value[i, j] for i, j in ((0, 0), (0, 1), (1, 1))}
    if name in ("delta", "vanna"):
        return {f"{name}_{i + 1}": value[i] for i in range(2)}
    return {name: value}
