"""Write a synthetic training set of Heston vol surfaces, one shard at a time.

Each `training_set/shard_*.npz` holds `parameters`, with a row (v0, κ, θ, σ, ρ) for each model, and
`vols`, with the axes (model, maturity, strike). Memory follows the shard and not the whole set.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

LOW = jc.Heston(v0=0.005, kappa=0.2, theta=0.01, sigma=0.1, rho=-0.95)
HIGH = jc.Heston(v0=0.2, kappa=5.0, theta=0.2, sigma=1.5, rho=-0.1)
STRIKES = np.linspace(0.8, 1.2, 13)  # On a forward of 1.
MATURITIES = np.geomspace(7 / 365, 2, 11)
SHARD_SIZE = 2000


@jax.jit
@jax.vmap
def surfaces(parameters):
    return jc.model_vol(jc.Heston(*parameters), STRIKES, MATURITIES[:, None], forward=1.0)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("count", type=int, nargs="?", default=100_000, help="the number of surfaces")
count = parser.parse_args().count

folder = Path("training_set")
folder.mkdir(exist_ok=True)
rng, unknown = np.random.default_rng(0), 0
with tqdm(total=count, unit=" surfaces") as progress:
    for start in range(0, count, SHARD_SIZE):
        # The last shard is drawn in full too, since a new shape would be compiled again.
        parameters = rng.uniform(jax.tree.leaves(LOW), jax.tree.leaves(HIGH), (SHARD_SIZE, 5))
        vols = np.asarray(surfaces(parameters))[: count - start]
        np.savez(
            folder / f"shard_{start // SHARD_SIZE:04}.npz",
            parameters=parameters[: len(vols)],
            vols=vols,
            strikes=STRIKES,
            maturities=MATURITIES,
        )
        # Under `jit` nothing can warn, so a vol that cannot be determined is NaN.
        unknown += np.isnan(vols).sum()
        progress.update(len(vols))
print(f"Wrote {count:,} surfaces to {folder}/, with {unknown} vols that are NaN")
