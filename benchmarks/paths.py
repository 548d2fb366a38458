"""Bermudans, Americans and barriers beside their peers, and how their time grows.

Run it with `python -m benchmarks.paths [SECTION ...]`. A peer runs at its defaults, and at the
cheapest of some settings that meets our default tolerance, which takes knowing the answer. jaxcos
is compiled, at the loosest tolerance at which it is no further from the truth, or its default.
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


def quantlib_american(steps=()):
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

        def error(price, truth=truth):
            return abs(price() - truth) / MARKET["spot"]

        default, *cheaper = settings
        tuned = next((peer for peer in cheaper if error(peer) <= tol), cheaper[-1])
        programs = {}
        for kind, peer in ("default settings", default), ("peer tuned", tuned):
            theirs = error(peer)
            for loosest in tol * np.array([100, 30, 10, 3, 1]):
                if (ours := error(partial(put, contract, model, tol=loosest))) <= theirs:
                    break
            program = programs.setdefault(loosest, jax.jit(partial(put, contract, tol=loosest)))
            times = race({"jaxcos": partial(program, model), name: peer}, rounds=3, seconds=0.05)
            notes = {"jaxcos": f"error {ours:.0e}", name: f"error {theirs:.0e}"}
            faster(f"{work}; {kind}", times, notes)


def strikes():
    """A strip takes the resolution of its hardest strike, which lies by the exercise boundary."""
    black = jc.Black(0.25)
    for model in black, CGMY, HESTON:
        # An American under Heston takes seconds for each strike by the boundary.
        for contract in (jc.Bermudan(12), jc.American())[: 1 if model is HESTON else 2]:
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
    section.__name__: section for section in (peers, strikes, gradients, dates, memory, _peak)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS)[:-1])
    jax.config.update("jax_enable_x64", True)
    for section in parser.parse_args().sections:
        SECTIONS[section]()
