"""The wait before a first answer. Every row runs in new processes."""

import compileall
import json
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import costs, pretty, process, race, row

ROOT = Path(__file__).parents[1]
SETUP = "import jax, numpy as np; jax.config.update('jax_enable_x64', True)\n"
SURFACE = """import jaxcos as jc
times = np.geomspace(7 / 365, 3, 20)[:, None]
strikes = np.exp(0.2 * np.sqrt(times) * np.linspace(-4, 2.5, 50))
model = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
"""
FIRST_PRICE = "{}(lambda m: jc.price(m, strikes, times, forward=1.0))(model).block_until_ready()"
NEW_SHAPES = """import json, time
def timed(*calls):
    start = time.perf_counter()
    for strike, maturity, keywords in calls:
        jc.price(model, strike, maturity, **keywords).block_until_ready()
    return time.perf_counter() - start
unit, wide = {"forward": 1.0}, np.linspace(0.8, 1.2, 500)
first = timed((1.0, 1.0, unit))
timed((strikes[:3, :7], times[:3], unit), (wide, times, unit))
later = timed(
    ([0.9, 1.0, 1.1], 0.5, {"spot": 1.0}),
    ([0.9, 1.0, 1.1, 1.2], 0.5, {"spot": 1.0, "rate": 0.03, "call": False}),
    (strikes, times, {"spot": 1.0, "rate": 0.03, "dividend": 0.01}),
    (wide[:333], times[5:12], {"forward": 1.0, "discount": 0.9}),
    (wide[:200], np.resize(times[8:], 200), unit | {"call": wide[:200] > 0.9}),
    (wide[:77], times[3:], unit | {"method": jc.AdaptiveCOS(1e-7)}),
    (wide, 2.0, unit | {"method": jc.AdaptiveCOS(1e-12)}),
)
print(json.dumps([first, later]))"""


def start_up(_):
    compileall.compile_dir(ROOT / "jaxcos", quiet=1)  # As an installer does.
    scripts = {
        "trivial": SETUP + "jax.jit(lambda x: x + 1)(1.0).block_until_ready()",
        "New process: import, price one surface": SETUP + SURFACE + FIRST_PRICE.format(""),
        "The same under `jit`": SETUP + SURFACE + FIRST_PRICE.format("jax.jit"),
    }
    contenders = {name: partial(process, "-c", code) for name, code in scripts.items()}
    times = race(contenders, rounds=3, seconds=0)
    for work in list(scripts)[1:]:
        costs(work, times[work], "import JAX, trivial `jit`", times["trivial"])

    first, later = json.loads(process("-c", SETUP + SURFACE + NEW_SHAPES)[1])
    work = "Seven prices in new shapes, keywords and tolerances"
    row(work, pretty(later), f"the first call: {pretty(first)}", f"{later / first:.1%} of the time")


def command_line(_):
    def price(cache, *words):
        return process("-m", "jaxcos", "price", "--spot", "100", *words, XDG_CACHE_HOME=cache)

    with tempfile.TemporaryDirectory() as cache:
        first, counts = price(cache)[0], iter(range(2, 100))

        def other():
            strikes = map(str, range(90, 90 + (count := next(counts))))
            price(cache, "--strike", *strikes, "--maturity", "0.3", str(count / 10))

        times = race({"repeat": partial(price, cache), "other": other}, rounds=3, seconds=0)
    costs("`jaxcos price`, first run", first, "a repeat", times["repeat"])
    costs(
        "`jaxcos price`, other strikes and maturities", times["other"], "a repeat", times["repeat"]
    )


def everyday(_):
    """A newcomer's first sixteen calls, with an empty cache and then with a filled one."""
    compileall.compile_dir(ROOT / "jaxcos", quiet=1)
    script = ROOT / "benchmarks" / "everyday.py"
    with tempfile.TemporaryDirectory() as cache:
        first, second = (
            process(script, PYTHONPATH=str(ROOT), JAX_COMPILATION_CACHE_DIR=cache)[0]
            for _ in range(2)
        )
    costs("Sixteen first calls, nothing cached", first, "a second process, with the cache", second)
