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
from benchmarks import batches, implied_vol_peers, peers, rough, two_assets
from benchmarks.measure import (
    PARAMETERS,
    costs,
    faster,
    fresh_parameters,
    median_race,
    pretty,
    process,
    race,
    row,
    surface,
)
from benchmarks.waiting import SETUP, command_line, everyday, start_up

# JAX reads this setting once, so the row needs a process of its own.
SYNCHRONOUS_STRIP = (
    SETUP
    + """jax.config.update("jax_cpu_enable_async_dispatch", False)
from benchmarks.speed import against_peers
against_peers("The same, with synchronous dispatch", (1, 100))"""
)


def price(model, strike, maturity, **settings):
    return jc.price(model, strike, maturity, forward=1.0, **settings)


def fresh_model():
    return (jc.Heston(*fresh_parameters()),)


def on_surface(function, shape):
    strike, maturity = map(jnp.asarray, surface(*shape))
    compiled = jax.jit(function)
    return lambda model: compiled(model, strike, maturity)


def against_peers(work, shape, runs=1, **settings):
    strike, maturity = surface(*shape)
    contenders = {"jaxcos": on_surface(partial(price, **settings), shape)}
    for name, build in peers.PRICERS.items():
        peer = build(strike, maturity[:, 0])
        contenders[name] = lambda model, peer=peer: peer(*vars(model).values())
    model = jc.Heston(*PARAMETERS)
    true = price(model, strike, maturity, method=jc.LordKahl())
    errors = {name: abs(np.array(f(model)) - true).max() for name, f in contenders.items()}
    notes = {name: f"error {error:.0e}" for name, error in errors.items()}
    # Only the two fastest peers are worth the time of a full race.
    trial = race(contenders, fresh_model, rounds=1, seconds=0)
    fastest = sorted(peers.PRICERS, key=trial.get)[:2]
    contenders = {name: contenders[name] for name in ("jaxcos", *fastest)}
    faster(work, median_race(contenders, fresh_model, of="jaxcos", runs=runs), notes)


def strips(_):
    against_peers("Strip of 100 strikes", (1, 100))
    print(process("-c", SYNCHRONOUS_STRIP)[1], end="")
    against_peers("Surface 20 × 50 by `SWIFT`", (20, 50), method=jc.SWIFT())


def surfaces(_):
    against_peers("Surface 20 × 50", (20, 50), runs=3)
    against_peers("Surface 20 × 500", (20, 500), runs=3)


def overheads(_):
    shape, (strike, maturity) = (20, 50), surface(20, 50)
    contenders = {
        "price": on_surface(price, shape),
        "`greeks`": on_surface(partial(jc.greeks, forward=1.0), shape),
        "Jacobian in five parameters": on_surface(jax.jacfwd(price), shape),
        "Gradient of a scalar loss": on_surface(
            jax.grad(lambda *a: jnp.sum(price(*a) ** 2)), shape
        ),
        "`price` without `jit`": lambda model: price(model, strike, maturity),
        "`greeks` without `jit`": lambda model: jc.greeks(model, strike, maturity, forward=1.0),
    }
    times = median_race(contenders, fresh_model, of="`greeks`", over=["price"])
    for work in list(contenders)[1:-1]:
        costs(f"{work}, 20 × 50", times[work], "the jitted price", times["price"])
    concrete = [times[f"`{name}` without `jit`"] for name in ("greeks", "price")]
    costs("`greeks` without `jit`, 20 × 50", concrete[0], "`price` without `jit`", concrete[1])


def one_option(_):
    def plain(model):
        return jc.price(model, 100.0, 1.0, spot=100.0, rate=0.03)

    times = median_race({"plain": plain, "jit": jax.jit(plain)}, fresh_model, of="plain")
    costs("One option without `jit`", times["plain"], "under `jit`", times["jit"])


def unlike_models(_):
    batches.unlike_models()
    batches.hedging_states()


def spreads(_):
    two_assets.shared_strikes()


def rough_heston(_):
    rough.at_six_digits()


def scale(_):
    for case, work, other, factor in [
        ("models", "100,000 unlike Hestons in one call", "1,000", 100),
        ("options", "10 million options in one call", "1 million", 10),
    ]:
        found = json.loads(process("-m", "benchmarks.large", case)[1])
        ratio, gigabytes = found["large"] / found["small"] / factor, found["bytes"] / 1e9
        ours = f"{pretty(found['large'])}, {gigabytes:.2f} GB"
        row(work, ours, f"{other}: {pretty(found['small'])}", f"{ratio:.2f}× the time per price")


def vols(_):
    *quotes, true = implied_vol_peers.workload(1_000_000)

    def ours(value, strike, maturity, forward, call):
        return jc.implied_vol(value, strike, maturity, forward=forward, call=call)

    contenders = {"jaxcos": ours} | implied_vol_peers.PEERS
    notes = {name: f"error {abs(f(*quotes) - true).max():.0e}" for name, f in contenders.items()}
    faster("One million implied vols", race(contenders, lambda: quotes), notes)


def quotes_in(options, file):
    if (options.market / file).is_file():
        return jc.read_quotes(options.market / file)
    print(f"| Fits to {file} | skipped: it is not in {options.market} | | |")
    return None


def peer_fit(name, quotes):
    columns = quotes.strike / quotes.forward, quotes.maturity, quotes.implied_vol
    return partial(peers.CALIBRATORS[name], *columns)


def dax_fits(options):
    if (quotes := quotes_in(options, "dax_2002-07-05_vols.csv")) is None:
        return
    start, work = jc.Heston(*peers.START), f"Heston fit to {len(quotes)} DAX vols"
    jitted = jax.jit(lambda start: jc.calibrate(start, quotes).rmse)
    for suffix, ours in [
        ("", lambda: jc.calibrate(start, quotes).rmse),
        (", under `jit`", lambda: jitted(start)),
    ]:
        contenders = {"jaxcos": ours, "QuantLib": peer_fit("QuantLib", quotes)}
        notes = {name: f"RMSE {fit():.5f}" for name, fit in contenders.items()}
        faster(work + suffix, median_race(contenders, of="jaxcos", rounds=3), notes)
    batches.fits(start, quotes)


def spx_fits(options):
    file, market = "spx_2020-03-20_vols.csv", options.market
    if (quotes := quotes_in(options, file)) is None:
        return
    fit = partial(jc.calibrate, jc.Heston(*peers.START), quotes)
    times, notes = race({"jaxcos": fit}), {"jaxcos": f"RMSE {fit().rmse:.5f}"}
    for rival in peers.CALIBRATORS:
        start = time.perf_counter()
        rmse = peer_fit(rival, quotes)()
        times[rival], notes[rival] = time.perf_counter() - start, f"RMSE {rmse:.5f}"
    faster(f"Heston fit to {len(quotes):,} SPX vols", times, notes)

    with tempfile.TemporaryDirectory() as cache:
        for run in ("first run", "with its cache"):
            seconds, _ = process("-m", "jaxcos", "calibrate", market / file, XDG_CACHE_HOME=cache)
            costs(f"`jaxcos calibrate` on SPX, {run}", seconds, "QuantLib's fit", times["QuantLib"])


SECTIONS = {
    section.__name__: section
    for section in (
        everyday,
        start_up,
        command_line,
        surfaces,
        strips,
        overheads,
        one_option,
        unlike_models,
        spreads,
        rough_heston,
        scale,
        vols,
        dax_fits,
        spx_fits,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=", ".join(SECTIONS))
    parser.add_argument("--market", type=Path, default=Path("../shared/market"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{versions}, {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Work | jaxcos | Beside | Result |\n|---|---|---|---|")
    for section in options.sections:
        SECTIONS[section](options)
