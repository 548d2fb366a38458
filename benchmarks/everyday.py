"""A newcomer's first sixteen calls, none under `jit`. It prints the seconds that each takes."""

import json
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

model = jc.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
quotes = jc.read_quotes(Path(__file__).parents[1] / "examples" / "synthetic_chain.csv")
four, strip = [90, 100, 110, 120], np.linspace(80, 120, 21)
on_spot, on_forward = {"spot": 100.0, "rate": 0.03}, {"forward": 100.0}
calls = [
    partial(jc.price, model, 100.0, 1.0, spot=100.0),
    partial(jc.price, model, 100.0, 1.0, **on_spot),
    partial(jc.price, model, four[:3], 1.0, **on_spot),
    partial(jc.price, model, four, 1.0, **on_spot),
    partial(jc.price, model, four, 1.0, **on_forward),
    partial(jc.price_with_error, model, four, 1.0, **on_forward),
    partial(jc.price, model, four, 1.0, **on_forward, method=jc.AdaptiveCOS(1e-8)),
    partial(jc.price, model, strip, np.array([[0.25], [1.0], [2.0]]), **on_spot),
    partial(jc.model_vol, model, strip, 1.0, **on_spot),
    partial(jc.greeks, model, 100.0, 1.0, **on_spot),
    partial(jc.greeks, model, strip, 1.0, **on_spot),
    partial(jax.grad(lambda m: jc.price(m, 110.0, 1.0, forward=102.0)), model),
    partial(jc.cumulants, model, 1.0),
    partial(jc.calibrate, jc.Heston, quotes),
    partial(jc.calibrate, jc.Heston, quotes, fixed={"kappa": 2.0}),
    partial(jc.calibrate, jc.Bates, quotes),
]
seconds = []
for call in calls:
    start = time.perf_counter()
    jax.block_until_ready(call())
    seconds.append(round(time.perf_counter() - start, 2))
print(json.dumps(seconds))
