"""Americans with four cash dividends, beside QuantLib's finite differences at equal error.

Run it as `python -m benchmarks.dividends`. Errors are per unit of spot, and are the largest over
three strikes, each priced by itself. QuantLib takes the coarsest of a series of grids that is as
accurate as jaxcos at its default tolerance, or else the finest.
"""

import warnings
from functools import partial

import jax
import numpy as np
import QuantLib as ql

import jaxcos as jc
from benchmarks.measure import FITS, pretty, race, row

SPOT, RATE, STRIKES = 100.0, 0.04, (90.0, 100.0, 110.0)
DIVIDENDS = {45: 1.0, 136: 1.0, 227: 1.2, 318: 1.2}  # By the day.
MARKET = jc.Market(
    SPOT, RATE, cash_dividends=[(d / 365, x) for d, x in DIVIDENDS.items()], dividend_model="spot"
)
TODAY = ql.Date(6, 1, 2025)
# The Heston is as fitted to AAPL. Each has QuantLib's grids: time steps, spots and variances.
MODELS = {
    jc.Black(0.25): [(n, n) for n in (100, 141, 200, 283, 400, 566, 800, 1131, 1600, 2263, 3200)],
    FITS["AAPL 2025"]: [(n, 2 * n, n // 2) for n in (50, 71, 100, 141, 200, 283)],
}


def by_jaxcos(model, call, tol=None):
    keywords = {"market": MARKET, "call": call, "contract": jc.American(), "tol": tol}
    return [float(jc.price(model, strike, 1.0, **keywords)) for strike in STRIKES]


def by_quantlib(model, call, grid):
    ql.Settings.instance().evaluationDate = TODAY
    clock, spot = ql.Actual365Fixed(), ql.QuoteHandle(ql.SimpleQuote(SPOT))
    rate, no_yield = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, clock)) for r in (RATE, 0)
    )
    dividends = ql.DividendVector([TODAY + day for day in DIVIDENDS], list(DIVIDENDS.values()))
    if isinstance(model, jc.Black):
        vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model.sigma, clock)
        process = ql.BlackScholesMertonProcess(
            spot, no_yield, rate, ql.BlackVolTermStructureHandle(vol)
        )
        engine = ql.FdBlackScholesVanillaEngine(process, dividends, *grid)
    else:
        process = ql.HestonProcess(rate, no_yield, spot, *jax.tree.leaves(model))
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(process), dividends, *grid)
    values = []
    for strike in STRIKES:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
        option.setPricingEngine(engine)
        values.append(option.NPV())
    return values


def compare(model, call, grids):
    with warnings.catch_warnings(action="ignore"):
        exact = np.array(by_jaxcos(model, call, tol=1e-9))  # The finest level.

    def error(values):
        return np.abs(values - exact).max() / SPOT

    ours = error(by_jaxcos(model, call))
    for grid in grids:
        if (theirs := error(by_quantlib(model, call, grid))) <= ours:
            break
    times = race(
        {
            "ours": partial(by_jaxcos, model, call),
            "theirs": partial(by_quantlib, model, call, grid),
        },
        rounds=3,
    )
    row(
        f"{type(model).__name__} {'call' if call else 'put'}",
        f"{pretty(times['ours'] / len(STRIKES))} ({ours:.0e})",
        f"{pretty(times['theirs'] / len(STRIKES))} ({theirs:.0e}) on {' × '.join(map(str, grid))}",
        f"{times['theirs'] / times['ours']:.1f}×",
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for model, grids in MODELS.items():
        for call in (True, False):
            compare(model, call, grids)
