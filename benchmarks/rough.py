"""Rough Heston: a strip beside QuantLib's engine, and fits to market data, compilation included.

Run it with `python -m benchmarks.rough [FOLDER]`. The fits need the folder of market data.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import jaxcos as jc
from benchmarks.measure import faster, median_race, pretty, process, race

TODAY = ql.Date(6, 1, 2025)
# The case of QuantLib's own tests, on a spot of 100 and for one year.
PARAMETERS, RATE = (0.04, 0.3, 0.04, 0.4, -0.7, 0.1), 0.03
STRIKES = np.array([75.0, 100.0, 130.0])
# So few nodes still leave QuantLib's error to its time steps, whose square sets its cost.
NODES, STEPS = 40, (256, 1024, 4096, 8192)
SURFACES = {"DAX 2002": "dax_2002-07-05_vols.csv", "SPX 2020": "spx_2020-03-20_vols.csv"}

FIT = """
import sys, jax, numpy as np, jaxcos as jc
jax.config.update("jax_enable_x64", True)
fit = jc.calibrate(jc.RoughHeston, jc.read_quotes(sys.argv[1]))
squares = np.sum((100 * fit.residuals) ** 2)
print(fit.converged, fit.steps, f"{100 * fit.rmse:.3f} {squares:.2f} {fit.model.hurst:.3f}")
"""


def ours(tol):
    model, method = jc.RoughHeston(*PARAMETERS), jc.AdaptiveCOS(tol)
    return lambda: jc.price(model, STRIKES, 1.0, spot=100.0, rate=RATE, method=method)


def quantlib(nodes, steps):
    """A function that prices the strip with a new engine, since an engine remembers its φ."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = (ql.FlatForward(TODAY, rate, ql.Actual365Fixed()) for rate in (RATE, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    heston = ql.HestonProcess(*map(ql.YieldTermStructureHandle, curves), spot, *PARAMETERS[:5])
    model, exercise = ql.RoughHestonModel(heston, PARAMETERS[5]), ql.EuropeanExercise(TODAY + 365)
    options = [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), exercise) for k in STRIKES
    ]

    def prices():
        engine = ql.AnalyticRoughHestonEngine(model, nodes, steps)
        for option in options:
            option.setPricingEngine(engine)
        return [option.NPV() for option in options]

    return prices


def largest_error(prices):
    """The largest error of a function that prices the strip, over max(S, K)."""
    gaps = np.abs(np.asarray(prices()) - np.asarray(ours(1e-12)()))
    return float(np.max(gaps / np.maximum(STRIKES, 100)))


def at_six_digits():
    """A row of the speed table, with the cheapest settings whose errors are about 1e-6 or less."""
    contenders = {"jaxcos": ours(1e-4), "QuantLib": quantlib(NODES, STEPS[0])}
    notes = {name: f"error {largest_error(prices):.0e}" for name, prices in contenders.items()}
    faster("Three strikes under rough Heston", median_race(contenders, of="jaxcos"), notes)


def strip():
    """{contender: (seconds, largest error over max(S, K))}."""
    contenders = {f"jaxcos, tol={tol:g}": ours(tol) for tol in (1e-4, 1e-6, 1e-8, 1e-10)}
    contenders["QuantLib, its default 128 nodes × 256 steps"] = quantlib(128, 256)
    contenders |= {f"QuantLib, {NODES} × {steps}": quantlib(NODES, steps) for steps in STEPS}
    times = race(contenders, rounds=3)
    return {name: (times[name], largest_error(prices)) for name, prices in contenders.items()}


def print_strip():
    print("| Three strikes | Time | Largest error |\n|---|---:|---:|")
    for name, (seconds, error) in strip().items():
        print(f"| {name} | {pretty(seconds)} | {error:.0e} |")
    print()


def print_fits(folder):
    print("| Fit | New process | Converged | Steps | RMSE in points | Squared points | hurst |")
    print("|---|---:|---|---:|---:|---:|---:|")
    for name, file in SURFACES.items():
        seconds, printed = process("-c", FIT, str(folder / file))
        print(f"| {name} | {pretty(seconds)} | {' | '.join(printed.split())} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_strip()
    if len(sys.argv) > 1:
        print_fits(Path(sys.argv[1]))
