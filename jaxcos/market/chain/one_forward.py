"""One forward and one discount factor for each expiry, so that one market holds all the quotes.

An exchange stamps each option with the forward at its own last update, so those of an expiry differ
a little. Each vol is implied from its own forward, and then kept at its strike.
"""

import numpy as np

from jaxcos.market.quotes import medians_by
from jaxcos.numerics.black import otm_price

# Over a larger move of the forward, as a share of it, a vol cannot be taken to stay at its strike.
_MAX_MOVE = 0.005


def with_one_forward_each(
    columns: dict[str, np.ndarray], notes: list[str]
) -> dict[str, np.ndarray]:
    """The columns of `Quotes` at each expiry's medians, with prices moved to keep their vols."""
    maturity = columns["maturity"]
    _, expiry = np.unique(maturity, return_inverse=True)
    medians = {
        name: medians_by(maturity, columns[name])[expiry] for name in ("forward", "discount")
    }
    move = max(np.abs(columns[name] / medians[name] - 1).max() for name in medians)
    if not 0 < move <= _MAX_MOVE:
        return columns
    notes.append(
        f"Forwards or discount factors varied within an expiry, by up to {move:.2%}. Each quote "
        "kept its vol, at the expiry's median."
    )
    moved = columns | medians
    moved["call"] = columns["strike"] >= moved["forward"]
    change = _price(moved) - _price(columns)
    names = [name for name in ("price", "bid", "ask") if name in columns]
    return moved | {name: np.maximum(columns[name] + change, 0) for name in names}


def _price(columns: dict[str, np.ndarray]) -> np.ndarray:
    """The present value of each out-of-the-money option at its vol."""
    total_vol = columns["implied_vol"] * np.sqrt(columns["maturity"])
    per_forward = otm_price(np.log(columns["strike"] / columns["forward"]), total_vol)
    return columns["discount"] * columns["forward"] * per_forward
