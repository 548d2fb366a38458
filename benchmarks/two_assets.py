"""Spread options beside QuantLib and fourier-option-pricer: time and error per option.

Run it with `python -m benchmarks.two_assets`.
"""

from functools import partial

import foureng
import jax
import numpy as np
import QuantLib as ql
from foureng.models.joint import Heston2dParams
from foureng.pricers.fourier_2d import Fourier2DGrid, fourier_spread_price

import jaxcos as jc
from benchmarks.measure import costs, median_race, pretty, race

TODAY = ql.Date(6, 1, 2025)
SPOTS, RATE, DIVIDEND = (100.0, 96.0), 0.1, 0.05
# The two models of Hurd and Zhou (2010), and one with the vol of vol of an equity index.
BLACK = jc.TwoAssetBlack(0.2, 0.1, 0.5)
HESTONS = {
    "σ = 0.05": jc.TwoAssetHeston(0.04, 1.0, 0.04, 0.05, 1.0, 0.5, 0.5, -0.5, 0.25),
    "σ = 0.6": jc.TwoAssetHeston(0.04, 1.5, 0.06, 0.6, 1.0, 0.8, 0.5, -0.7, -0.5),
}


def public(model, strike, maturity, tol=1e-8):
    market = {"spot": SPOTS, "rate": RATE, "dividend": (DIVIDEND, DIVIDEND)}
    terms = {"contract": jc.Basket((1, -1)), "method": jc.AdaptiveCOS(tol)}
    return lambda: jc.price(model, strike, maturity, **market, **terms)


def quantlib(make_engine, strikes, maturities):
    """A function that prices them all again. Building the instruments is not timed."""
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, days)) for x in (DIVIDEND, RATE)]
    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            *curves,
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, days)
            ),
        )
        for spot, vol in zip(SPOTS, (BLACK.sigma_1, BLACK.sigma_2), strict=True)
    ]
    engine, options = make_engine(*processes, BLACK.rho), []
    for strike, maturity in zip(strikes, maturities, strict=True):
        payoff = ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike))
        options.append(ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + round(365 * maturity))))
        options[-1].setPricingEngine(engine)

    def prices():
        for option in options:
            option.recalculate()
        return [option.NPV() for option in options]

    return prices


def choi(first, second, rho, fineness=10.0):
    return ql.ChoiBasketEngine([first, second], ql.Matrix([[1, rho], [rho, 1]]), fineness)


def fourier_option_pricer(model, strike, tol):
    market = foureng.ForwardSpec(SPOTS[0], RATE, DIVIDEND, 1.0)
    parameters = Heston2dParams(*jax.tree.leaves(model))
    terms = {"spot2": SPOTS[1], "q2": DIVIDEND, "strike": strike, "grid": Fourier2DGrid(tol)}
    return lambda: [fourier_spread_price("heston2d", market, parameters, **terms)]


def compare(contenders, truth, rounds=3):
    """{contender: (seconds an option, largest error over the first spot)}."""
    times = race(contenders, rounds=rounds)
    return {
        name: (times[name] / truth.size, np.max(np.abs(np.asarray(prices()) - truth)) / SPOTS[0])
        for name, prices in contenders.items()
    }


def black(count=1024):
    """Synthetic spreads, each with its own strike and a maturity of a week to three years."""
    rng = np.random.default_rng(0)
    maturity = np.ceil(np.exp(rng.uniform(np.log(7), np.log(1095), count))) / 365
    strike = rng.uniform(0, 30, count) * np.sqrt(maturity)
    engines = {"Pearson": ql.PearsonSpreadEngine, "Choi": choi, "Kirk": ql.KirkEngine}
    contenders = {"jaxcos": public(BLACK, strike, maturity)} | {
        f"QuantLib, {name}": quantlib(engine, strike, maturity) for name, engine in engines.items()
    }
    return compare(contenders, np.array(quantlib(partial(choi, fineness=40.0), strike, maturity)()))


def heston(model, strike=2.0):
    """One spread of a year."""
    contenders = {"jaxcos": public(model, strike, 1.0)} | {
        f"fourier-option-pricer, tol={tol:g}": fourier_option_pricer(model, strike, tol)
        for tol in (1e-6, 1e-8, 1e-12)
    }
    return compare(contenders, np.asarray(public(model, strike, 1.0, 1e-13)()))


def shared_strikes(count=50):
    """Rows of the speed table: a strip of spreads beside the one at its centre."""
    for name, model in HESTONS.items():
        strikes = np.linspace(1, 10, count)
        contenders = {"strip": public(model, strikes, 1.0), "one": public(model, 5.5, 1.0)}
        times = median_race(contenders, of="strip", rounds=3)
        costs(f"{count} spread strikes, Heston with {name}", times["strip"], "one", times["one"])


def table(title, rows):
    print(f"\n| {title} | Time an option | Largest error |\n|---|---:|---:|")
    for name, (seconds, error) in rows.items():
        print(f"| {name} | {pretty(seconds)} | {error:.0e} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table("1,024 spreads, Black", black())
    for name, model in HESTONS.items():
        table(f"One spread, Heston with {name}", heston(model))
