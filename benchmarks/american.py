"""American options under Black, beside QuantLib's fixed-point engine: time and error per option.

Run it with `python -m benchmarks.american`.
"""

import jax
import numpy as np
import QuantLib as ql

import jaxcos as jc
from benchmarks.measure import pretty, race
from jaxcos.methods.american.discretisation import Discretisation
from jaxcos.methods.american.value import BlackOptions, price_at

TODAY = ql.Date(6, 1, 2025)
SIGMA = 0.3
REFERENCE = Discretisation(nodes=40, points=44, price_points=96, digits=13, boundaries=1)


def workload(count):
    """Calls and puts of a week to three years, each with its own rate and dividend."""
    rng = np.random.default_rng(0)
    maturity = np.ceil(np.exp(rng.uniform(np.log(7), np.log(1095), count))) / 365
    sigma = np.full(count, SIGMA)
    strike = 100 * np.exp(sigma * np.sqrt(maturity) * rng.uniform(-2, 2, count))
    rate, dividend = rng.uniform(0, 0.1, (2, count))
    call = rng.random(count) < 0.5
    return BlackOptions(np.full(count, 100.0), strike, maturity, rate, dividend, sigma, call)


def public(options, tol):
    """A function that prices them all in one call."""
    spot, strike, maturity, rate, dividend, _, call = options
    market = {"spot": spot, "rate": rate, "dividend": dividend, "call": call}
    terms = {"contract": jc.American(), "tol": tol}
    return lambda: jc.price(jc.Black(SIGMA), strike, maturity, **market, **terms)


def quantlib(options, scheme):
    """A function that prices them all again. Building the instruments is not timed."""
    ql.Settings.instance().evaluationDate = TODAY
    days, instruments = ql.Actual365Fixed(), []
    for spot, strike, maturity, rate, dividend, sigma, call in zip(*options, strict=True):
        curves = (ql.FlatForward(TODAY, x, days) for x in (dividend, rate))
        vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, days)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            *map(ql.YieldTermStructureHandle, curves),
            ql.BlackVolTermStructureHandle(vol),
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike),
            ql.AmericanExercise(TODAY, TODAY + round(365 * maturity)),
        )
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
        instruments.append(option)

    def prices():
        for option in instruments:
            option.recalculate()
        return [option.NPV() for option in instruments]

    return prices


def american(count=256, rounds=3):
    """{contender: (seconds an option, largest error over discount × max(F, K))}."""
    options, engine = workload(count), ql.QdFpAmericanEngine
    contenders = {f"jaxcos, tol={tol:g}": public(options, tol) for tol in (1e-5, 1e-8)} | {
        "QuantLib, fast": quantlib(options, engine.fastScheme()),
        "QuantLib, accurate": quantlib(options, engine.accurateScheme()),
        "QuantLib, high precision": quantlib(options, engine.highPrecisionScheme()),
    }
    with np.errstate(all="ignore"):
        truth, _ = price_at(options, REFERENCE)
    forward = options.spot * np.exp((options.rate - options.dividend) * options.maturity)
    scale = np.exp(-options.rate * options.maturity) * np.maximum(forward, options.strike)
    times = race(contenders, rounds=rounds)
    return {
        name: (times[name] / count, float(np.max(np.abs(np.asarray(prices()) - truth) / scale)))
        for name, prices in contenders.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| American, Black | Time an option | Largest error |\n|---|---:|---:|")
    for name, (seconds, error) in american().items():
        print(f"| {name} | {pretty(seconds)} | {error:.0e} |")
