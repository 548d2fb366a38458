"""Arithmetic Asians and forward starts, beside QuantLib and fourier-option-pricer.

Each peer runs at its defaults, and at the cheapest of some settings that meets 1e-8 of the spot,
which takes knowing the answer. Run it with `python -m benchmarks.asians`.
"""

import foureng
import jax
import numpy as np
import QuantLib as ql

import jaxcos as jc
from benchmarks.measure import PARAMETERS, costs, faster, pretty, race, row

TODAY, DAYS = ql.Date(6, 1, 2025), ql.Actual360()
SPOT, RATE, SIGMA, TOL = 100.0, 0.0367, 0.17801, 1e-8
BLACK, HESTON = jc.Black(SIGMA), jc.Heston(*PARAMETERS)
# Its forward-start engine is right only where Feller's condition holds.
MILD = jc.Heston(0.04, 1.5, 0.06, 0.3, -0.7)


def ours(model, contract, strike, compiled=True, tol=None):
    """A function that prices it again. The model and the strike stay arguments."""

    def price(model, strike):
        method = tol and jc.AdaptiveCOS(tol)
        return jc.price(model, strike, 1.0, spot=SPOT, rate=RATE, contract=contract, method=method)

    function = jax.jit(price) if compiled else price
    arguments = jax.device_put((model, strike)) if compiled else (model, strike)
    return lambda: function(*arguments)


def _market():
    ql.Settings.instance().evaluationDate = TODAY
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, DAYS)) for x in (RATE, 0.0))
    return *curves, ql.QuoteHandle(ql.SimpleQuote(SPOT))


def _again(option, engine):
    option.setPricingEngine(engine)

    def price():
        option.recalculate()
        return option.NPV()

    return price


def choi(dates, *settings):
    rate, dividend, spot = _market()
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), SIGMA, DAYS))
    fixings = [TODAY + 360 // dates * (i + 1) for i in range(dates)]
    terms = ql.PlainVanillaPayoff(ql.Option.Call, SPOT), ql.EuropeanExercise(TODAY + 360)
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, *terms)
    process = ql.BlackScholesMertonProcess(spot, dividend, rate, vol)
    return _again(option, ql.ChoiAsianEngine(process, *settings))


def ascos(dates, **settings):
    model = "bsm", foureng.ForwardSpec(SPOT, RATE, 0.0, 1.0), foureng.BsmParams(SIGMA)
    terms = {"strike": SPOT, "monitoring_times": np.arange(1, dates + 1) / dates}
    return lambda: foureng.levy_arithmetic_asian_price(*model, **terms, **settings)


def quantlib_forward_start(*settings):
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 0.0), ql.EuropeanExercise(TODAY + 360)
    process = ql.HestonProcess(*_market(), *jax.tree.leaves(MILD))
    engine = ql.AnalyticHestonForwardEuropeanEngine(process, *settings)
    return _again(ql.ForwardVanillaOption(1.0, TODAY + 180, *terms), engine)


def compare(work, model, contract, strike, defaults, tuned):
    """`tuned` has a peer's name and its settings, cheapest first."""
    truth = float(ours(model, contract, strike, False, 1e-12)())

    def error(price):
        return abs(float(price()) - truth) / SPOT

    name, candidates = tuned
    cheapest = next((x for x in candidates if error(x) <= TOL), None)
    cheapest = cheapest or min(candidates, key=error)
    compiled, plain = (ours(model, contract, strike, x) for x in (True, False))
    for kind, peers in ("default settings", defaults), ("peer tuned", {name: cheapest}):
        contenders = {"jaxcos": compiled, **peers}
        notes = {name: f"error {error(price):.0e}" for name, price in contenders.items()}
        faster(f"{work}; {kind}", race(contenders, rounds=3, seconds=0.05), notes)
    seconds = race({"plain": plain}, rounds=3, seconds=0.05)["plain"]
    row(f"{work}; without jit", pretty(seconds), "", "")


def against_peers():
    for dates in 12, 50:
        defaults = {"fourier-option-pricer": ascos(dates)}
        defaults |= {"QuantLib, Choi": choi(dates)} if 360 % dates == 0 else {}
        sizes = (16, 32, 6), (24, 48, 6), (32, 64, 8), (64, 128, 10)
        tuned = "fourier-option-pricer", [ascos(dates, n_cos=n, n_quad=q, L=L) for n, q, L in sizes]
        compare(f"Asian, Black, {dates} dates", BLACK, jc.Asian(dates), SPOT, defaults, tuned)
    tuned = "QuantLib", [quantlib_forward_start(order) for order in (16, 32, 64, 144)]
    defaults = {"QuantLib": quantlib_forward_start()}
    compare("Forward start, Heston", MILD, jc.ForwardStart(0.5), 1.0, defaults, tuned)


def scaling():
    """Of plain calls, which compile nothing for another number of strikes or dates."""
    for name, model in ("Black", BLACK), ("NIG", jc.NIG(15.0, -5.0, 0.5)), ("Heston", HESTON):
        strikes = {count: np.linspace(SPOT, 1.2 * SPOT, count) for count in (1, 50)}
        cases = [(12, 1), (12, 50), (250, 1), (1000, 1)]
        contenders = {(n, k): ours(model, jc.Asian(n), strikes[k], False) for n, k in cases}
        times = race(contenders, rounds=3, seconds=0.03)
        costs(f"Asian, {name}, 50 strikes", times[12, 50], "one", times[12, 1])
        costs(f"Asian, {name}, 1,000 dates", times[1000, 1], "250", times[250, 1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Work | jaxcos | Beside | Result |\n|---|---:|---:|---:|")
    against_peers()
    scaling()
