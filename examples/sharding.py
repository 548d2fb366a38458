"""Shard a batch of scenarios and a batch of calibrations over every device.

One process:  JAX_NUM_CPU_DEVICES=4 python examples/sharding.py
Two:          python examples/sharding.py --coordinator 127.0.0.1:9876 --processes 2 --process 0
              and the same with --process 1
"""

import argparse

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import NamedSharding, PartitionSpec

import jaxcos as jc

parser = argparse.ArgumentParser()
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
parser.add_argument("--output", help="save the results as .npz")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if options.coordinator:
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.process,
        coordinator_bind_address=options.coordinator,
    )

mesh, split = jax.make_mesh((jax.device_count(),), ("batch",)), PartitionSpec("batch")
maturity = np.repeat([0.1, 0.5, 1.0, 2.0], 9)
strike = 100 * np.exp(0.2 * np.sqrt(maturity) * np.tile(np.linspace(-2, 2, 9), 4))


# Under `vmap`, the results are sharded as the inputs are.
@jax.jit
@jax.vmap
def price(model):
    return jc.price(model, strike, maturity, forward=100.0)


# Fits differ in length. Under `shard_map`, no device waits for another's steps.
@jax.jit
@jax.shard_map(mesh=mesh, in_specs=split, out_specs=split)
@jax.vmap
def fit(prices):
    quotes = jc.Quotes(strike=strike, maturity=maturity, forward=100.0, price=prices, call=True)
    return jc.calibrate(jc.Heston, quotes)


def distribute(values):
    return jax.make_array_from_callback(
        values.shape, NamedSharding(mesh, split), values.__getitem__
    )


# Synthetic scenarios, the same in every process.
count = np.lcm(16, mesh.size)
shocks = np.random.default_rng(0).uniform(0.8, 1.2, (5, count))
scenarios = np.array([0.04, 1.5, 0.06, 0.6, -0.7])[:, None] * shocks

prices = price(jc.Heston(*map(distribute, scenarios)))
fits = fit(prices)
prices, models, rmse = process_allgather((prices, fits.model, fits.rmse), tiled=True)

found = np.array(jax.tree.leaves(models))
print(f"{count} scenarios on {mesh.size} devices in {jax.process_count()} process(es)")
print(f"worst RMSE {rmse.max():.1e}, worst parameter error {abs(found - scenarios).max():.1e}")
if options.output:
    np.savez(
        options.output,
        strike=strike,
        maturity=maturity,
        scenarios=scenarios,
        prices=prices,
        fits=found,
        devices=mesh.size,
    )
