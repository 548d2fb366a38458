"""The standard surfaces, and how calls and processes are timed."""

import itertools
import os
import subprocess
import sys
import time

import jax
import numpy as np

import jaxcos as jc

PARAMETERS = (0.04, 1.5, 0.06, 0.6, -0.7)
#: Heston as jaxcos fits it to four real chains. All are far from Feller's condition.
FITS = {
    "SPX 2011": jc.Heston(0.0224, 2.632, 0.07346, 1.056, -0.7279),
    "SPY 2024": jc.Heston(0.01278, 1.362, 0.04627, 0.6256, -0.6362),
    "SPX March 2020": jc.Heston(0.5332, 3.767, 0.1502, 3.402, -0.8116),
    "AAPL 2025": jc.Heston(0.1491, 9.834, 0.08353, 2.483, -0.5112),
}
_calls = itertools.count()


def surface(maturities, strikes):
    """Strikes by row on a unit forward, and a column of maturities."""
    times = np.geomspace(7 / 365, 3, maturities)[:, None] if maturities > 1 else np.ones((1, 1))
    return np.exp(0.2 * np.sqrt(times) * np.linspace(-4, 2.5, strikes)), times


def unlike_parameters(count):
    """Synthetic Hestons as rows of (v0, κ, θ, σ, ρ), each parameter drawn uniformly."""
    low, high = (0.005, 0.2, 0.01, 0.1, -0.95), (0.2, 5, 0.2, 1.5, -0.1)
    return np.random.default_rng(0).uniform(low, high, (count, 5))


def training_grid():
    """13 strikes from 0.8 to 1.2, and a column of 11 maturities from a week to two years."""
    return np.linspace(0.8, 1.2, 13), np.geomspace(7 / 365, 2, 11)[:, None]


def fresh_parameters():
    """Slightly different parameters on every call, because peers cache."""
    factor = 1 + 1e-9 * next(_calls)
    return [value * factor for value in PARAMETERS]


def race(contenders, make_input=tuple, rounds=7, seconds=0.1):
    """Each function's median seconds a call, over rounds in which they take turns.

    `contenders` maps names to functions of `*make_input()`. Making the inputs is not timed, and
    neither is a first call, which compiles.
    """

    def timed(function, count):
        inputs = [make_input() for _ in range(count)]
        start = time.perf_counter()
        for arguments in inputs:
            result = function(*arguments)
            if not isinstance(result, list):
                jax.block_until_ready(result)
        return (time.perf_counter() - start) / count

    counts = {}
    for name, function in contenders.items():
        timed(function, 1)
        counts[name] = max(1, round(seconds / timed(function, 1))) if seconds else 1
    times = [
        {name: timed(f, counts[name]) for name, f in contenders.items()} for _ in range(rounds)
    ]
    return {name: float(np.median([row[name] for row in times])) for name in contenders}


def median_race(contenders, make_input=tuple, *, of, over=None, runs=3, **settings):
    """Of several races, the one with the median ratio of the time `of` one contender `over` others.

    The others are all the rest by default, and the fastest of them counts.
    """

    def ratio(times):
        return times[of] / min(times[name] for name in over or times.keys() - {of})

    races = sorted((race(contenders, make_input, **settings) for _ in range(runs)), key=ratio)
    return races[runs // 2]


def process(*arguments, **environment):
    """The seconds that a new Python process takes, and what it prints."""
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, *arguments],
        env=inherited | environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return time.perf_counter() - start, finished.stdout.decode()


def pretty(seconds):
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def row(work, ours, beside, result):
    print(f"| {work} | {ours} | {beside} | {result} |", flush=True)


def faster(work, times, notes):
    """A row for jaxcos against the fastest of the rest."""
    ours, best = times["jaxcos"], min(times.keys() - {"jaxcos"}, key=times.get)
    sides = [f"{pretty(times[name])} ({notes[name]})" for name in ("jaxcos", best)]
    row(work, sides[0], f"{best}: {sides[1]}", f"{times[best] / ours:.1f}× faster")


def costs(work, ours, name, other):
    row(work, pretty(ours), f"{name}: {pretty(other)}", f"{ours / other:.2f}× the time")
