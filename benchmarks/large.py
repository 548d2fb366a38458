"""One large call in a process of its own, so that its peak memory can be read."""

import json
import resource
import sys

import jax
import jax.numpy as jnp

import jaxcos as jc
from benchmarks.measure import PARAMETERS, race, surface, training_grid, unlike_parameters


def price(model, strike, maturity):
    return jc.price(model, strike, maturity, forward=1.0)


def many_models():
    strike, maturity = training_grid()
    small, large = (jc.Heston(*jnp.asarray(unlike_parameters(n).T)) for n in (1000, 100_000))
    compiled = jax.jit(jax.vmap(lambda model: price(model, strike, maturity)))
    return race(
        {"small": lambda: compiled(small), "large": lambda: compiled(large)}, rounds=1, seconds=0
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
