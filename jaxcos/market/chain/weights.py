"""Weights for a chain of prices, which follow where it trades and how tightly it is quoted."""

import numpy as np

from jaxcos.market.quotes import Quotes
from jaxcos.numerics.black import log_vega

NOTE = (
    "Quotes near the money, with two weeks or more to run and with tight spreads count most in a "
    'fit. weights="equal" (--weights equal) counts all alike.'
)

_FULL_WEIGHT_AFTER = 14 / 365
# No model fits closer than about a vol point, so a spread far below that earns no more weight.
_LEAST_ERROR = 0.01
# Half the spread over the price. Beyond this, a mid says more about the tick than about the vol.
_COARSE = 0.15
_TICKS = (0.05, 0.01, 0.001, 0.0001)


def liquidity_weights(quotes: Quotes) -> np.ndarray:
    """The weight of each of `quotes`, which have prices. The largest is 1."""
    price, root = np.asarray(quotes.price), np.sqrt(quotes.maturity)
    z = np.log(quotes.strike / quotes.forward)
    deviations = z / (_central_vols(quotes, z) * root)
    log_weight = -(deviations**2) / 4 - np.log1p((deviations / 3) ** 8)
    log_weight += 2 * np.log(np.minimum(quotes.maturity / _FULL_WEIGHT_AFTER, 1))

    half = np.full(len(quotes), _tick(price) / 2)
    if quotes.bid is not None:
        half = np.maximum(half, (quotes.ask - quotes.bid) / 2)
    vega = np.exp(np.maximum(log_vega(z, quotes.implied_vol * root), -200))
    in_vol, in_price = half / (vega * root * quotes.forward * quotes.discount), half / price

    # A spread is wide or tight beside those of the same market's liquid quotes.
    liquid = log_weight >= log_weight.max() - 1
    error = max(_LEAST_ERROR, 2 * float(np.median(in_vol[liquid])))
    coarse = max(_COARSE, 2 * float(np.median(in_price[liquid])))
    log_weight -= np.log1p((in_vol / error) ** 2) + np.log1p((in_price / coarse) ** 4)
    return np.exp(log_weight - log_weight.max())


def _central_vols(quotes: Quotes, z: np.ndarray) -> np.ndarray:
    """The at-the-money vol of each quote's expiry."""
    vols, order = np.empty(len(z)), np.lexsort((z, quotes.maturity))
    for expiry in np.split(order, np.flatnonzero(np.diff(quotes.maturity[order])) + 1):
        vols[expiry] = np.interp(0, z[expiry], quotes.implied_vol[expiry])
    return vols


def _tick(price: np.ndarray) -> float:
    """The step of which all prices are multiples, or 0."""
    fits = (np.abs(price / tick - np.round(price / tick)).max() < 1e-6 for tick in _TICKS)
    return next((tick for tick, fit in zip(_TICKS, fits, strict=True) if fit), 0.0)
