"""One large call in a process of its own, so that its peak memory can be read."""

import json
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcos as jc
from benchmarks.measure import PARAMETERS, race, surface


def price(model, strike, maturity):
    return jc.price(model, strike, maturity, forward=1.0)


def many_models():
    strike, maturity = map(jnp.asarray, surface(20, 50))
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (5, 1000))
    batch = jc.Heston(*jnp.asarray(np.array(PARAMETERS)[:, None] * factors))
    one, many = jax.jit(price), jax.jit(jax.vmap(price, (0, None, None)))
    model = jc.Heston(*PARAMETERS)
    return race(
        {
            "small": lambda: one(model, strike, maturity),
            "large": lambda: many(batch, strike, maturity),
        }
    )


def many_options():
    small, large = (tuple(map(jnp.asarray, surface(20, width))) for width in (50_000, 500_000))
    compiled, model = jax.jit(price), jc.Heston(*PARAMETERS)
    return race(
        {"small": lambda: compiled(model, *small), "large": lambda: compiled(model, *large)}
    )


def peak_bytes():
    # Linux carries ru_maxrss over from the parent process.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    times = {"models": many_models, "options": many_options}[sys.argv[1]]()
    print(json.dumps(times | {"bytes": peak_bytes()}))
