"""The profit and loss of selling a call and hedging it with the spot, along simulated paths.

Under Heston the spot cannot hedge the variance, so frequent trading leaves a risk. A hedge that
allows for the variance's correlation with the spot lowers it. Run as
`python examples/delta_hedge.py [PICTURE]`.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

MODEL = jc.Heston(v0=0.04, kappa=2.6, theta=0.06, sigma=0.9, rho=-0.7)
SPOT, STRIKE, MATURITY, RATE = 100.0, 100.0, 0.5, 0.04
TIMES = np.linspace(0, MATURITY, 27)  # Today and each week.
PATHS = 4000


def call_value(spot, variance, time):
    model = MODEL.replace(v0=variance)
    return jc.price(model, STRIKE, MATURITY - time, spot=spot, rate=RATE, tol=1e-6)


@jax.jit
def hedges(spot, variance, time):
    """The shares to hold on each path: by delta, and so that the variance of the rest is least."""
    slopes = jax.vmap(jax.grad(call_value, argnums=(0, 1)), in_axes=(0, 0, None))
    delta, by_variance = slopes(spot, variance, time)
    return jnp.stack([delta, delta + MODEL.rho * MODEL.sigma * by_variance / spot])


paths = jc.simulate(MODEL, jax.random.key(0), TIMES, PATHS, spot=SPOT, rate=RATE)
weeks = range(len(TIMES) - 1)
shares = np.stack([hedges(paths.spot[:, i], paths.variance[:, i], TIMES[i]) for i in weeks], -1)

# All amounts are discounted to today.
discounts = np.exp(-RATE * TIMES)
payoff = discounts[-1] * np.maximum(paths.spot[:, -1] - STRIKE, 0)
unhedged = call_value(SPOT, MODEL.v0, 0.0) - payoff
by_delta, by_least_variance = unhedged + (shares * np.diff(discounts * paths.spot)).sum(axis=-1)
profits = {"No hedge": unhedged, "Delta": by_delta, "Minimum variance": by_least_variance}

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
for name, profit in profits.items():
    label = f"{name}: mean {profit.mean():.2f}, deviation {profit.std():.2f}"
    print(label)
    axes.hist(profit, np.arange(-20, 10.1, 0.5), histtype="step", linewidth=1.5, label=label)
axes.set(xlabel="Profit and loss, on a spot of 100", ylabel="Paths")
axes.set_title("A six-month call, sold and hedged weekly under Heston")
axes.legend(loc="upper left")
picture = sys.argv[1] if len(sys.argv) > 1 else "delta_hedge.png"
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
