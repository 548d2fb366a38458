"""The European options that have the same Black vols as American ones."""

from typing import NamedTuple

import numpy as np

from jaxcos.market.american.black import implied_vol
from jaxcos.market.american.pairs import Chain
from jaxcos.methods.american.price import Options, european_price


class Equivalent(NamedTuple):
    """One entry a quote, NaN where it has no vol, as at its intrinsic value."""

    implied_vol: np.ndarray
    price: np.ndarray
    bid: np.ndarray | None
    ask: np.ndarray | None


def european_equivalent(
    chain: Chain, forward: np.ndarray, discount: np.ndarray, spot: np.ndarray
) -> Equivalent:
    """Each quote's vol and European prices, given its entries of the chain's `Carry`."""
    strike, maturity, call, price, bid, ask = chain.as_arrays()
    with np.errstate(all="ignore"):
        rate = -np.log(discount) / maturity
        dividend = rate - np.log(forward / spot) / maturity
        options = Options(spot, strike, maturity, rate, dividend, 0 * price, call)
        sigma, vega = implied_vol(price, options, american=True)
        european = european_price(options._replace(sigma=sigma))
        if bid is None or ask is None:
            return Equivalent(sigma, european, None, None)

        # The spread keeps its width in vol. Near the exercise boundary that exceeds any bound.
        bumped = european_price(options._replace(sigma=sigma * (1 + 1e-6)))
        stretch = np.maximum((bumped - european) / (sigma * 1e-6), 0) / np.maximum(vega, 1e-300)
        ceiling = discount * np.where(call, forward, strike)
        bid, ask = (np.clip(european + (x - price) * stretch, 0, ceiling) for x in (bid, ask))
    return Equivalent(sigma, european, bid, ask)
