"""The time to read and fit a synthetic history, beside that of its fits alone.

Run it as `python -m benchmarks.history`. Each day has ten expiries of 50 strikes, with a call and a
put at each, from a model whose parameters wander. Heston is fitted to it, which takes more
steps if the model has jumps too, as a market has.
"""

import contextlib
import io
import itertools
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcos as jc
from jaxcos import cli

DAYS_TO_EXPIRY = np.array([14, 30, 60, 90, 120, 180, 270, 365, 545, 730])[:, None]
DEVIATIONS = np.linspace(-2.5, 1.5, 50)[None]


def write_history(path: Path, days: int, jump_intensity: float) -> None:
    rng, logs, frames = np.random.default_rng(0), np.zeros(4), []
    maturity = DAYS_TO_EXPIRY / 365
    for date in pd.bdate_range("2015-01-05", periods=days):
        logs = 0.97 * logs + rng.normal(0, [0.08, 0.02, 0.02, 0.02])
        v0, kappa, theta, sigma = np.exp(logs) * [0.03, 2.5, 0.06, 1.1]
        model = jc.Bates(v0, kappa, theta, sigma, -0.7, jump_intensity, -0.1, 0.1)
        strike = np.round(4000 * np.exp(0.18 * np.sqrt(maturity) * DEVIATIONS))
        days_to_expiry = np.broadcast_to(DAYS_TO_EXPIRY, strike.shape).astype("timedelta64[D]")
        expiry = np.datetime64(date, "D") + days_to_expiry
        for kind in ("call", "put"):
            market = {"spot": 4000.0, "rate": 0.04, "dividend": 0.015, "call": kind == "call"}
            mid = np.ravel(jc.price(model, strike, maturity, **market))
            half_spread = 0.05 + 0.005 * mid
            mid = mid + half_spread * rng.uniform(-0.3, 0.3, mid.size)
            sides = {"bid": np.maximum(mid - half_spread, 0.01), "ask": mid + half_spread}
            options = {"date": date, "expiry": expiry.ravel(), "strike": strike.ravel()}
            frames.append(
                pd.DataFrame(options | {"type": kind} | sides).round({"bid": 2, "ask": 2})
            )
    pd.concat(frames).to_csv(path, index=False)


def seconds_of_command(path: Path) -> float:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        status = cli.main(["calibrate", str(path), "--each-day"])
    assert status == 0
    return time.perf_counter() - start


def seconds_of_fits(path: Path) -> float:
    history, model = jc.read_history(path), jc.Heston
    start = time.perf_counter()
    for quotes in history.values():
        model = jc.calibrate(model, quotes).model
    return time.perf_counter() - start


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history.csv")
        for days, jump_intensity in itertools.product((25, 250), (0.0, 0.5)):
            write_history(path, days, jump_intensity)
            seconds_of_command(path)  # The first run compiles the pricer.
            pairs = [(seconds_of_command(path), seconds_of_fits(path)) for _ in range(3)]
            whole, fits = np.median(pairs, axis=0)
            print(
                f"{days} days, {jump_intensity} jumps a year: {whole:.2f} s, its fits alone "
                f"{fits:.2f} s, {whole / fits:.2f}×"
            )


if __name__ == "__main__":
    main()
