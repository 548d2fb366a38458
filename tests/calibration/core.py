"""How a fit does on the liquid core of a chain."""

import numpy as np

import jaxcos as jc


def core_figures(fit, quotes):
    """Its RMSE there over that of Heston fitted to the core alone, and its bias at the money."""
    z, central = np.log(quotes.strike / quotes.forward), np.empty(len(quotes))
    for maturity in np.unique(quotes.maturity):
        here = quotes.maturity == maturity
        central[here] = np.interp(0, z[here], quotes.implied_vol[here])
    deviations = np.abs(z) / (central * np.sqrt(quotes.maturity))
    core = (quotes.maturity >= 14 / 365) & (deviations < 2)
    alone = jc.calibrate(jc.Heston, quotes.select(core).replace(weight=None))
    ratio = np.sqrt(np.mean(fit.residuals[core] ** 2)) / alone.rmse
    return ratio, fit.residuals[core & (deviations < 0.5)].mean()
