"""Bermudans, Americans and barriers beside their peers, and how their time grows.

Run it with `python -m benchmarks.paths [SECTION ...]`. A peer runs at its defaults, and at the
cheapest of some settings that meets our default tolerance, which takes knowing the answer. jaxcos
is compiled, at the loosest tolerance at which it is no further from the truth, or its default.
"""

import argparse
import time
import warnings
from functools import cache, partial

import foureng
import jax
import numpy as np
import QuantLib as ql
from foureng.products.american import AmericanOption
from foureng.products.bermudan import BermudanOption

import jaxcos as jc
from benchmarks.large import peak_bytes
from benchmarks.measure import FITS, costs, faster, pretty, process, race, row

MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
CGMY, NIG = jc.CGMY(4, 50, 60, 0.7), jc.NIG(15, -5, 0.5)
HESTON = FITS["SPX 2011"]
#: A peer that takes more seconds than this is timed only once.
LONG_CALL = 5
STRIKES = np.linspace(80, 120, 50)


def put(contract, model, strike=100.0, tol=None):
    method = tol and jc.AdaptiveCOS(tol)
    return jc.price(model, strike, 1.0, **MARKET, call=False, contract=contract, method=method)


def foureng_model(model):
    forward = foureng.ForwardSpec(*MARKET.values(), 1.0)
    if model is CGMY:
        return "cgmy", forward, foureng.CgmyParams(*vars(model).values())
    if model is NIG:
        clock = model.delta / np.sqrt(model.alpha**2 - model.beta**2)
        return (
            "nig",
            forward,
            foureng.NigParams(clock**0.5, clock / model.delta**2, model.beta * clock),
        )
    v0, kappa, theta, sigma, rho = vars(model).values()
    return "heston", forward, foureng.HestonParams(kappa, theta, sigma, rho, v0)


def quantlib_american(steps=(), model=HESTON):
    today, days = ql.Date(6, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = (ql.FlatForward(today, MARKET[name], days) for name in ("rate", "dividend"))
    spot = ql.QuoteHandle(ql.SimpleQuote(MARKET["spot"]))
    heston = ql.HestonProcess(
        *map(ql.YieldTermStructureHandle, curves), spot, *vars(model).values()
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(heston), *steps))
    return option.NPV()


def cases():
    """Rows of a name, a model, a contract, its tolerance, and a peer's settings, default first."""
    american = AmericanOption(100.0, 1.0, -1)
    bermudan = BermudanOption(100.0, 1.0, -1, np.arange(1, 13) / 12)
    barrier = {"strike": 100.0, "barrier": 80.0, "maturity": 1.0, "cp": -1}
    barrier["barrier_type"] = "down_out"
    cgmy, nig, heston = map(foureng_model, (CGMY, NIG, HESTON))

    def settings(peer, name, values):
        return [peer, *(partial(peer, **{name: value}) for value in values)]

    chains = [foureng.CTMCVarianceGrid(n_states=n) for n in (12, 24, 48)]
    peer = settings(quantlib_american, "steps", [(200, 400, 100)])
    yield "American, Heston", HESTON, jc.American(), 1e-5, "QuantLib", peer
    peer = settings(partial(foureng.cos_american_price, *cgmy, american), "base_dates", (2, 4, 8))
    yield "American, CGMY", CGMY, jc.American(), 1e-5, "foureng", peer
    peer = settings(partial(foureng.cos_bermudan_price, *cgmy, bermudan), "N", (64, 128, 256))
    yield "Bermudan, CGMY, 12 dates", CGMY, jc.Bermudan(12), 1e-8, "foureng", peer
    peer = settings(partial(foureng.cos_ctmc_bermudan_price, *heston, bermudan), "grid", chains)
    yield "Bermudan, Heston, 12 dates", HESTON, jc.Bermudan(12), 1e-6, "foureng", peer
    for dates in 12, 252:
        hilbert = partial(foureng.hilbert_barrier_price, *nig, **barrier, n_monitor=dates)
        peer = settings(hilbert, "N", 2 ** np.arange(11, 18))
        yield f"Barrier, NIG, {dates} dates", NIG, jc.Barrier(dates, 80), 1e-8, "foureng", peer
    ctmc = partial(foureng.cos_ctmc_barrier_price, *heston, **barrier, n_monitor=12)
    peer = settings(ctmc, "grid", chains)
    yield "Barrier, Heston, 12 dates", HESTON, jc.Barrier(12, 80), 1e-6, "foureng", peer


def peers():
    for work, model, contract, tol, name, settings in cases():
        with warnings.catch_warnings(action="ignore"):
            truth = float(put(contract, model, tol=tol / 10))

        first_times = {}

        @cache
        def error(price, truth=truth, first_times=first_times):
            start, value = time.perf_counter(), price()
            first_times[price] = time.perf_counter() - start
            return abs(value - truth) / MARKET["spot"]

        default, *cheaper = settings
        tuned = next((peer for peer in cheaper if error(peer) <= tol), cheaper[-1])
        programs = {}
        for kind, peer in ("default settings", default), ("peer tuned", tuned):
            theirs = error(peer)
            for loosest in tol * np.array([100, 30, 10, 3, 1]):
                if (ours := error(partial(put, contract, model, tol=loosest))) <= theirs:
                    break
            program = programs.setdefault(loosest, jax.jit(partial(put, contract, tol=loosest)))
            contenders = {"jaxcos": partial(program, model), name: peer}
            if first_times[peer] > LONG_CALL:
                del contenders[name]
            times = {name: first_times[peer]} | race(contenders, rounds=3, seconds=0.05)
            notes = {"jaxcos": f"error {ours:.0e}", name: f"error {theirs:.0e}"}
            faster(f"{work}; {kind}", times, notes)


def fits():
    """Each row's times under the four fits, in units of one American by QuantLib."""
    market = {"spot": 100.0, "rate": 0.04, "dividend": 0.015}
    four = np.array([90.0, 100.0, 110.0, 120.0])
    down, up = {"lower": 75.0}, {"upper": 120.0}
    rows = {
        "Four American puts": (four, False, jc.American(), None),
        "Four Bermudan puts, 12 dates": (four, False, jc.Bermudan(12), None),
        "Daily down-and-out put, `tol=1e-5`": (100.0, False, jc.Barrier(252, **down), 1e-5),
        "Daily up-and-out call, `tol=1e-5`": (100.0, True, jc.Barrier(252, **up), 1e-5),
        "Daily down-and-out put": (100.0, False, jc.Barrier(252, **down), None),
        "Daily up-and-out call": (100.0, True, jc.Barrier(252, **up), None),
        "Continuous down-and-out put": (100.0, False, jc.Barrier(**down), None),
        "Continuous up-and-out call": (100.0, True, jc.Barrier(**up), None),
    }
    quantlib = {name: partial(quantlib_american, (100, 200, 200), FITS[name]) for name in FITS}
    units = race(quantlib, rounds=3, seconds=0)
    print("| QuantLib's American |", *(f"{pretty(unit)} |" for unit in units.values()))
    for work, (strike, call, contract, tol) in rows.items():
        terms = market | {"call": call, "contract": contract, "tol": tol}
        calls = {
            name: partial(jc.price_with_error, FITS[name], strike, 1, **terms) for name in FITS
        }
        with warnings.catch_warnings(action="ignore"):
            times = race(calls, rounds=1, seconds=0.2)
            notes = {name: "" if np.all(calls[name]().converged) else ", missed" for name in FITS}
        cells = [f"{times[name] / units[name]:.2f}{notes[name]} |" for name in FITS]
        print(f"| {work} |", *cells, flush=True)


def derivatives():
    """Under the four fits, `greeks` and a jitted gradient as multiples of the price's time."""
    daily = jc.Barrier(252, 75.0)
    for contract, tol in (jc.American(), None), (daily, 1e-5), (daily, None), (jc.Asian(12), None):
        terms = {"spot": 100.0, "rate": 0.04, "dividend": 0.015, "call": False, "tol": tol}
        price, greeks = (
            partial(function, strike=100.0, maturity=1.0, contract=contract, **terms)
            for function in (jc.price, jc.greeks)
        )
        pairs = {"`greeks`": (price, greeks)}
        if contract is daily:
            pairs["Gradient under `jit`"] = jax.jit(price), jax.jit(jax.value_and_grad(price))
        for work, (plain, derived) in pairs.items():
            cells = []
            for model in FITS.values():
                calls = {"price": partial(plain, model), work: partial(derived, model)}
                times = race(calls, rounds=1, seconds=0.2)
                cells.append(f"{times[work] / times['price']:.1f} |")
            label = f"{work}, {type(contract).__name__}" + (f", `tol={tol:g}`" if tol else "")
            print(f"| {label} |", *cells, flush=True)


def compiling():
    """Each in a new process, which has traced nothing yet."""
    european, barrier = (
        np.median([float(process("-m", "benchmarks.paths", section)[1]) for _ in range(3)])
        for section in ("_compile_european", "_compile_barrier")
    )
    costs("Compiling a daily barrier's gradient", barrier, "a European's", european)


def _compile_gradient(contract):
    start = time.perf_counter()
    jax.jit(jax.grad(partial(put, contract))).lower(HESTON).compile()
    print(time.perf_counter() - start)


def strikes():
    """A strip takes the resolution of its hardest strike, which lies by the exercise boundary."""
    black = jc.Black(0.25)
    for model in black, CGMY, HESTON:
        for contract in jc.Bermudan(12), jc.American():
            work = f"{type(contract).__name__}, {type(model).__name__}, 50 strikes"
            price = partial(put, contract)
            if (model, contract) == (black, jc.American()):
                price, work = jax.jit(price), f"{work}, under `jit`"
            alone = {strike: partial(price, model, strike) for strike in (100.0, *STRIKES[-8:])}
            times = race(alone | {"all": partial(price, model, STRIKES)}, rounds=1, seconds=0.03)
            hardest = max(alone, key=times.get)
            sides = [f"{pretty(times[k])} at K = {k:.0f}" for k in (hardest, 100.0)]
            ratios = [f"{times['all'] / times[k]:.1f}×" for k in (hardest, 100.0)]
            row(work, pretty(times["all"]), ", ".join(sides), " and ".join(ratios) + " the time")


def gradients():
    for model, contract in [
        (CGMY, jc.Bermudan(12)),
        (CGMY, jc.American()),
        (NIG, jc.Barrier(252, 80)),
        (HESTON, jc.Barrier(12, 80)),
    ]:
        price = partial(put, contract)
        contenders = {"one": jax.jit(price), "gradient": jax.jit(jax.value_and_grad(price))}
        times = race(contenders, lambda model=model: (model,), rounds=3)
        work = f"{type(contract).__name__}, {type(model).__name__}, price and gradient under `jit`"
        costs(work, times["gradient"], "the price", times["one"])


def dates():
    """Shorter steps may need more terms, so those are shown."""
    for model, tol in (HESTON, 1e-4), (HESTON, None), (CGMY, None):
        terms = MARKET | {"call": False, "method": tol and jc.AdaptiveCOS(tol)}
        price = partial(jc.price_with_error, model, 100.0, 1.0, **terms)
        results = {n: partial(price, contract=jc.Barrier(n, 80)) for n in (250, 1000)}
        times = race(results, rounds=1)
        sides = [f"{pretty(times[n])} ({results[n]().terms} terms)" for n in (1000, 250)]
        work = f"Barrier, {type(model).__name__}, 1,000 dates" + (f", `tol={tol:g}`" if tol else "")
        row(work, sides[0], f"250 dates: {sides[1]}", f"{times[1000] / times[250]:.1f}× the time")


def memory():
    print(process("-m", "benchmarks.paths", "_peak")[1], end="")


def _peak():
    gradient = jax.jit(jax.grad(partial(put, jc.Barrier(252, 80))))
    seconds = race({"gradient": partial(gradient, HESTON)}, rounds=1)["gradient"]
    peak = peak_bytes() / 1e9
    row("Barrier, Heston, 252 dates, gradient", pretty(seconds), "", f"{peak:.2f} GB at most")


SECTIONS = {
    section.__name__: section
    for section in (peers, fits, derivatives, compiling, strikes, gradients, dates, memory)
}
#: What the sections above run in a new process.
PARTS = {
    "_peak": _peak,
    "_compile_european": partial(_compile_gradient, jc.European()),
    "_compile_barrier": partial(_compile_gradient, jc.Barrier(252, 80)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    jax.config.update("jax_enable_x64", True)
    for section in parser.parse_args().sections:
        (SECTIONS | PARTS)[section]()
