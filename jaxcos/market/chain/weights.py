"""Calibration weights for a chain of prices, by moneyness, maturity and bid–ask spread.

In a raw chain, far strikes at the minimum tick and options with days to run outnumber the liquid
quotes, and would pull an unweighted fit away from the money. The shapes of the factors are
empirical. They trade off the fit near the money against the fit of the wings and shortest expiries.
"""

import numpy as np

from jaxcos.market.quotes import Quotes
from jaxcos.numerics.black import log_vega

LIQUIDITY_NOTE = (
    "Quotes near the money, with two weeks or more to run and with tight spreads count most in a "
    'fit. weights="equal" (--weights equal) counts all alike.'
)

# Models fit the steep smiles of the last days badly, so weights grow with T² up to this maturity.
_FULL_WEIGHT_MATURITY = 14 / 365
# Beyond this many standard deviations from the money, the weight falls much faster.
_WING_DEVIATIONS = 3
# No model fits closer than about a vol point, so a spread far below that earns no more weight.
_MIN_VOL_ERROR = 0.01
# If half the spread exceeds this share of the price, a mid says more about the tick than the vol.
_MIN_RELATIVE_ERROR = 0.15
# A floor that keeps the vega of a far strike, and the square of its inverse, within float64.
_MIN_LOG_VEGA = -200
_TICKS = (0.05, 0.01, 0.001, 0.0001)  # The usual price increments, largest first.


def liquidity_weights(quotes: Quotes) -> np.ndarray:
    """The weight of each quote, scaled so that the largest is 1. The quotes must have prices."""
    price = np.asarray(quotes.price)
    sqrt_maturity = np.sqrt(quotes.maturity)
    log_moneyness = np.log(quotes.strike / quotes.forward)
    deviations = log_moneyness / (_atm_vols(quotes, log_moneyness) * sqrt_maturity)
    log_weight = -(deviations**2) / 4 - np.log1p((deviations / _WING_DEVIATIONS) ** 8)
    log_weight += 2 * np.log(np.minimum(quotes.maturity / _FULL_WEIGHT_MATURITY, 1))

    half_spread = np.full(len(quotes), _tick(price) / 2)
    if quotes.bid is not None:
        half_spread = np.maximum(half_spread, (quotes.ask - quotes.bid) / 2)
    # This vega is that of the undiscounted price over the forward, by σ√T.
    total_vol = quotes.implied_vol * sqrt_maturity
    unit_vega = np.exp(np.maximum(log_vega(log_moneyness, total_vol), _MIN_LOG_VEGA))
    vol_error = half_spread / (unit_vega * sqrt_maturity * quotes.forward * quotes.discount)
    relative_error = half_spread / price

    # Markets differ in their usual spreads. So a spread halves the weight only at twice the median
    # of the liquid quotes, which are those within a factor e of the largest weight so far.
    is_liquid = log_weight >= log_weight.max() - 1
    vol_scale = max(_MIN_VOL_ERROR, 2 * float(np.median(vol_error[is_liquid])))
    relative_scale = max(_MIN_RELATIVE_ERROR, 2 * float(np.median(relative_error[is_liquid])))
    vol_penalty = np.log1p((vol_error / vol_scale) ** 2)
    relative_penalty = np.log1p((relative_error / relative_scale) ** 4)
    log_weight -= vol_penalty + relative_penalty
    return np.exp(log_weight - log_weight.max())


def _atm_vols(quotes: Quotes, log_moneyness: np.ndarray) -> np.ndarray:
    """The at-the-money vol of each quote's expiry, interpolated linearly in ln(K/F)."""
    vols = np.empty(len(log_moneyness))
    order = np.lexsort((log_moneyness, quotes.maturity))
    expiry_starts = np.flatnonzero(np.diff(quotes.maturity[order])) + 1
    for rows in np.split(order, expiry_starts):
        vols[rows] = np.interp(0, log_moneyness[rows], quotes.implied_vol[rows])
    return vols


def _tick(price: np.ndarray) -> float:
    """The largest usual increment of which all prices are multiples up to rounding, or 0."""
    for tick in _TICKS:
        if np.abs(price / tick - np.round(price / tick)).max() < 1e-6:
            return tick
    return 0.0
