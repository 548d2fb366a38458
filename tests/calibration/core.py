"""How fits do on real chains: on the liquid core, and on each expiry alone."""

import warnings
from unittest import mock

import numpy as np

import jaxcos as jc
from jaxcos.calibration import descent, search

CHAINS = {
    "cboe_spx_2011-01-24.csv": {},
    "cboe_spx_2020-03-20.dat": {},
    "deribit_btc_2020-05-21.csv": {},
    "yfinance_spx_2026-03-16.csv": {"quote_date": "2026-03-16", "rate": 0.04, "dividend": 0.012},
    "cboe_spy_2024-02-08.dat": {},
    "alphavantage_aapl_2025-03.csv": {"quote_date": "2025-03-12"},
}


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


def free_fit(quotes):
    """Heston's fit with nothing held, and with diverging parameters followed to the end."""
    with (
        mock.patch.object(search, "may_need_holding", return_value=np.False_),
        mock.patch.object(descent, "_has_run_off", return_value=np.False_),
        warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning),
    ):
        return jc.calibrate(jc.Heston, quotes)


def fits_by_expiry(folder):
    """Heston's fit to each expiry beyond two weeks, and whether it is close to the free fit.

    It must converge with κ under 100, and add under 0.15 vol points to each RMSE.
    """
    later_days = [
        ("alphavantage_aapl_2025-03.csv", {"quote_date": f"2025-03-{d}"}) for d in (13, 14)
    ]
    for name, options in [*CHAINS.items(), *later_days]:
        chain = jc.read_quotes(folder / name, **options)
        for maturity in np.unique(chain.maturity[chain.maturity > 14 / 365]):
            quotes = chain.select(chain.maturity == maturity)
            fit, free = jc.calibrate(jc.Heston, quotes), free_fit(quotes)
            added = max(fit.rmse - free.rmse, fit.weighted_rmse - free.weighted_rmse)
            yield fit, bool(fit.converged and fit.model.kappa < 100 and added < 0.0015)
