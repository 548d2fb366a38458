"""Bermudans, Americans and barriers beside their peers, and how their time grows.

Run it with `python -m benchmarks.paths`. A peer has its cheapest setting that meets the default
tolerance, or its default if none does. jaxcos is compiled, at the loosest tolerance at which it is
no further from the truth than that peer or the default tolerance.
"""

import argparse
import warnings
from functools import partial

import foureng
import jax
import numpy as np
import QuantLib as ql
from foureng.products.american import AmericanOption
from foureng.products.bermudan import BermudanOption

import jaxcos as jc
from benchmarks.large import peak_bytes
from benchmarks.measure import costs, faster, pretty, process, race, row

MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
CGMY, NIG = jc.CGMY(4, 50, 60, 0.7), jc.NIG(15, -5, 0.5)
HESTON = jc.Heston(0.0348, 1.15, 0.0348, 0.39, -0.64)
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


def quantlib_american(steps):
    today, days = ql.Date(6, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = (ql.FlatForward(today, MARKET[name], days) for name in ("rate", "dividend"))
    spot = ql.QuoteHandle(ql.SimpleQuote(MARKET["spot"]))
    heston = ql.HestonProcess(
        *map(ql.YieldTermStructureHandle, curves), spot, *vars(HESTON).values()
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(heston), *steps))
    return option.NPV()


def cases():
    """Rows of a name, a model, a contract, its tolerance, and a peer's settings by their cost."""
    american = AmericanOption(100.0, 1.0, -1)
    bermudan = BermudanOption(100.0, 1.0, -1, np.arange(1, 13) / 12)
    barrier = {"strike": 100.0, "barrier": 80.0, "maturity": 1.0, "cp": -1}
    barrier["barrier_type"] = "down_out"
    cgmy, nig, heston = map(foureng_model, (CGMY, NIG, HESTON))
    chains = [foureng.CTMCVarianceGrid(n_states=n) for n in (12, 24, 48)]
    for steps in (50, 100, 25), (200, 400, 100):
        peer = [partial(quantlib_american, steps)]
        yield "American, Heston", HESTON, jc.American(), 1e-5, "QuantLib", peer
    peer = [
        partial(foureng.cos_american_price, *cgmy, american, base_dates=n) for n in (2, 4, 8, 16)
    ]
    yield "American, CGMY", CGMY, jc.American(), 1e-5, "foureng", peer
    peer = [partial(foureng.cos_bermudan_price, *cgmy, bermudan, N=n) for n in (64, 128, 256)]
    yield "Bermudan, CGMY, 12 dates", CGMY, jc.Bermudan(12), 1e-8, "foureng", peer
    peer = [partial(foureng.cos_ctmc_bermudan_price, *heston, bermudan, grid=g) for g in chains]
    yield "Bermudan, Heston, 12 dates", HESTON, jc.Bermudan(12), 1e-6, "foureng", peer
    for dates in 12, 252:
        hilbert = partial(foureng.hilbert_barrier_price, *nig, **barrier, n_monitor=dates)
        peer = [partial(hilbert, N=2**n) for n in range(11, 18)]
        yield f"Barrier, NIG, {dates} dates", NIG, jc.Barrier(dates, 80), 1e-8, "foureng", peer
    ctmc = partial(foureng.cos_ctmc_barrier_price, *heston, **barrier, n_monitor=12)
    peer = [partial(ctmc, grid=grid) for grid in chains]
    yield "Barrier, Heston, 12 dates", HESTON, jc.Barrier(12, 80), 1e-6, "foureng", peer


def peers():
    for work, model, contract, tol, name, settings in cases():
        with warnings.catch_warnings(action="ignore"):
            truth = float(put(contract, model, tol=tol / 10))
        for peer in settings:
            if (theirs := abs(peer() - truth) / 100) <= tol:
                break
        for loosest in tol * np.array([100, 30, 10, 3, 1]):
            if (ours := abs(put(contract, model, tol=loosest) - truth) / 100) <= theirs:
                break
        program = jax.jit(partial(put, contract, tol=loosest))
        times = race({"jaxcos": partial(program, model), name: peer}, rounds=3)
        faster(work, times, {"jaxcos": f"error {ours:.0e}", name: f"error {theirs:.0e}"})


def overheads():
    for model, contract in [
        (jc.Black(0.25), jc.American()),
        (CGMY, jc.Bermudan(12)),
        (CGMY, jc.American()),
        (NIG, jc.Barrier(252, 80)),
        (HESTON, jc.Bermudan(12)),
        (HESTON, jc.Barrier(12, 80)),
    ]:
        work, price = f"{type(contract).__name__}, {type(model).__name__}", partial(put, contract)
        one = jax.jit(price)
        contenders = {"one": one, "gradient": jax.jit(jax.value_and_grad(price))}
        if type(contract) is not jc.Barrier:
            contenders["50 strikes"] = partial(one, strike=STRIKES)
        times = race(contenders, lambda model=model: (model,), rounds=3)
        for name in list(contenders)[1:]:
            costs(f"{work}, {name}", times[name], "one price", times["one"])


def dates():
    for model in CGMY, HESTON:
        results = {}
        for count in 126, 252:
            terms = MARKET | {"call": False, "contract": jc.Barrier(count, 80)}
            results[count] = partial(jc.price_with_error, model, 100.0, 1.0, **terms)
        times = race(results, rounds=3)
        sides = [f"{pretty(times[n])} ({results[n]().terms} terms)" for n in (252, 126)]
        work = f"Barrier, {type(model).__name__}, 252 dates, without `jit`"
        row(work, sides[0], f"126 dates: {sides[1]}", f"{times[252] / times[126]:.2f}× the time")


def memory():
    print(process("-m", "benchmarks.paths", "_peak")[1], end="")


def _peak():
    gradient = jax.jit(jax.grad(partial(put, jc.Barrier(252, 80))))
    seconds = race({"gradient": partial(gradient, HESTON)}, rounds=1)["gradient"]
    peak = peak_bytes() / 1e9
    row("Barrier, Heston, 252 dates, gradient", pretty(seconds), "", f"{peak:.2f} GB at most")


SECTIONS = {section.__name__: section for section in (peers, overheads, dates, memory, _peak)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS)[:-1])
    jax.config.update("jax_enable_x64", True)
    for section in parser.parse_args().sections:
        SECTIONS[section]()
