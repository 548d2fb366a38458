"""Print the speed table, with every row measured beside its peers in this run.

python -m benchmarks.speed [--market FOLDER] [SECTION ...]
"""

import argparse
import json
import os
import platform
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcos as jc
from benchmarks import implied_vol_peers, peers
from benchmarks.measure import PARAMETERS, fresh_parameters, pretty, process, race, surface

SETUP = "import jax, numpy as np; jax.config.update('jax_enable_x64', True)\n"
FIRST_PRICE = (
    SETUP
    + """import jaxcos as jc
times = np.geomspace(7 / 365, 3, 20)[:, None]
strikes = np.exp(0.2 * np.sqrt(times) * np.linspace(-4, 2.5, 50))
price = {}(lambda model: jc.price(model, strikes, times, forward=1.0))
price(jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)).block_until_ready()"""
)
# JAX reads this setting once, so the row needs a process of its own.
SYNCHRONOUS_STRIP = (
    SETUP
    + """jax.config.update("jax_cpu_enable_async_dispatch", False)
from benchmarks.speed import against_peers
against_peers("The same, with synchronous dispatch", (1, 100), 10)"""
)


def row(work, ours, other, result, target, met):
    print(
        f"| {work} | {ours} | {other} | {result} | {target}{'' if met else ', missed'} |",
        flush=True,
    )


def faster(work, times, notes, target):
    """A row for jaxcos against the fastest of the rest."""
    ours, best = times["jaxcos"], min(times.keys() - {"jaxcos"}, key=times.get)
    sides = [f"{pretty(times[name])} ({notes[name]})" for name in ("jaxcos", best)]
    ratio = times[best] / ours
    row(
        work, sides[0], f"{best}: {sides[1]}", f"{ratio:.1f}× faster", f"{target}×", ratio >= target
    )


def costs(work, ours, name, other, limit):
    ratio = ours / other
    row(
        work,
        pretty(ours),
        f"{name}: {pretty(other)}",
        f"{ratio:.2f}× the time",
        f"≤ {limit}×",
        ratio <= limit,
    )


def price(model, strike, maturity, **settings):
    return jc.price(model, strike, maturity, forward=1.0, **settings)


def fresh_model():
    return (jc.Heston(*fresh_parameters()),)


def on_surface(function, shape):
    strike, maturity = map(jnp.asarray, surface(*shape))
    compiled = jax.jit(function)
    return lambda model: compiled(model, strike, maturity)


def against_peers(work, shape, target, **settings):
    strike, maturity = surface(*shape)
    contenders = {"jaxcos": on_surface(partial(price, **settings), shape)}
    for name, build in peers.PRICERS.items():
        peer = build(strike, maturity[:, 0])
        contenders[name] = lambda model, peer=peer: peer(*vars(model).values())
    model = jc.Heston(*PARAMETERS)
    true = price(model, strike, maturity, method=jc.LordKahl())
    errors = {name: abs(np.array(f(model)) - true).max() for name, f in contenders.items()}
    notes = {name: f"error {error:.0e}" for name, error in errors.items()}
    faster(work, race(contenders, fresh_model, rounds=11), notes, target)


def prices(_):
    against_peers("Strip of 100 strikes", (1, 100), 10)
    print(process("-c", SYNCHRONOUS_STRIP)[1], end="")
    against_peers("Surface 20 × 50", (20, 50), 20)
    against_peers("Surface 20 × 500", (20, 500), 50)
    against_peers("Surface 20 × 50 by `SWIFT`", (20, 50), 1, method=jc.SWIFT())


def overheads(_):
    shape, (strike, maturity) = (20, 50), surface(20, 50)
    contenders = {
        "price": on_surface(price, shape),
        "Jacobian in five parameters": on_surface(jax.jacfwd(price), shape),
        "Gradient of a scalar loss": on_surface(
            jax.grad(lambda *a: jnp.sum(price(*a) ** 2)), shape
        ),
        "`price` without `jit`, on NumPy arrays": lambda model: price(model, strike, maturity),
    }
    times = race(contenders, fresh_model, rounds=15)
    for work, limit in zip(list(contenders)[1:], (4, 4, 1.5), strict=True):
        costs(f"{work}, 20 × 50", times[work], "the jitted price", times["price"], limit)


def scale(_):
    for case, work, other, factor, limit in [
        ("models", "1,000 models under `vmap`, 20 × 50", "one model", 1000, 1),
        ("options", "10 million options in one call", "1 million", 10, 1.2),
    ]:
        found = json.loads(process("-m", "benchmarks.large", case)[1])
        ratio, gigabytes = found["large"] / found["small"] / factor, found["bytes"] / 1e9
        ours, met = (
            f"{pretty(found['large'])}, {gigabytes:.2f} GB",
            ratio <= limit and gigabytes < 2,
        )
        other = f"{other}: {pretty(found['small'])}"
        row(work, ours, other, f"{ratio:.2f}× the time per price", f"≤ {limit}×, under 2 GB", met)


def vols(_):
    *quotes, true = implied_vol_peers.workload(1_000_000)

    def ours(value, strike, maturity, forward, call):
        return jc.implied_vol(value, strike, maturity, forward=forward, call=call)

    contenders = {"jaxcos": ours} | implied_vol_peers.PEERS
    notes = {name: f"error {abs(f(*quotes) - true).max():.0e}" for name, f in contenders.items()}
    faster("One million implied vols", race(contenders, lambda: quotes), notes, 1)


def start_up(_):
    scripts = {
        "trivial": SETUP + "jax.jit(lambda x: x + 1)(1.0).block_until_ready()",
        "New process: import, price one surface": FIRST_PRICE.format(""),
        "The same under `jit`": FIRST_PRICE.format("jax.jit"),
    }
    times = race({name: partial(process, "-c", code) for name, code in scripts.items()}, rounds=5)
    for work in list(scripts)[1:]:
        costs(work, times[work], "import JAX, trivial `jit`", times["trivial"], 4)


def fits(market):
    if not market.is_dir():
        print(f"| Fits | skipped: no market data in {market} | | | |")
        return
    for name, file, rivals, target in [
        ("DAX", "dax_2002-07-05_vols.csv", ["QuantLib"], 2),
        ("SPX", "spx_2020-03-20_vols.csv", list(peers.CALIBRATORS), 10),
    ]:
        quotes = jc.read_quotes(market / file)
        fit = partial(jc.calibrate, jc.Heston(*peers.START), quotes)
        times, notes = race({"jaxcos": fit}), {"jaxcos": f"RMSE {fit().rmse:.5f}"}
        for rival in rivals:
            runs = []
            while sum(runs) < 1:
                start = time.perf_counter()
                rmse = peers.CALIBRATORS[rival](
                    quotes.strike / quotes.forward, quotes.maturity, quotes.implied_vol
                )
                runs.append(time.perf_counter() - start)
            times[rival], notes[rival] = np.median(runs), f"RMSE {rmse:.5f}"
        faster(f"Heston fit to {len(quotes):,} {name} vols, compiled", times, notes, target)

    with tempfile.TemporaryDirectory() as cache:
        for run, limit in (("first run", 1), ("with its cache", 0.25)):
            seconds, _ = process("-m", "jaxcos", "calibrate", market / file, XDG_CACHE_HOME=cache)
            costs(
                f"`jaxcos calibrate` on SPX, {run}",
                seconds,
                "QuantLib's fit",
                times["QuantLib"],
                limit,
            )


SECTIONS = {f.__name__: f for f in (prices, overheads, scale, vols, start_up, fits)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=", ".join(SECTIONS))
    parser.add_argument("--market", type=Path, default=Path("../shared/market"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{versions}, {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Work | jaxcos | Beside | Result | Target |\n|---|---|---|---|---|")
    for section in options.sections:
        SECTIONS[section](options.market)
