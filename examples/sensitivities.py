"""Greeks of a strip, and a book's gradient by the model. Writes sensitivities.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

model = jc.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
market = {"spot": 100.0, "rate": 0.03, "dividend": 0.01}


def book(model):
    """A risk reversal: long a call at 110, short a put at 90."""
    values = jc.price(model, np.array([110.0, 90.0]), 1.0, call=np.array([True, False]), **market)
    return values[0] - values[1]


value, gradient = jax.value_and_grad(book)(model)
print(f"risk reversal {value:.6f}")
for name, slope in vars(gradient).items():
    print(f"  by {name:6}{slope:12.6f}")

strikes, maturities = np.linspace(60, 140, 161), np.array([0.1, 0.5, 2.0])
greeks = jc.greeks(model, strikes, maturities[:, None], **market)
curves = {name: getattr(greeks, name) for name in ("delta", "gamma", "theta", "vega")}
curves |= {"by sigma": greeks.parameters.sigma, "by rho": greeks.parameters.rho}

figure, grid = plt.subplots(2, 3, figsize=(12, 7), sharex=True, layout="constrained")
for axes, (name, rows) in zip(grid.flat, curves.items(), strict=True):
    axes.plot(strikes, rows.T, label=[f"T = {maturity:g}" for maturity in maturities])
    axes.set_title(name)
grid[0, 0].legend()
figure.suptitle("Heston calls on a spot of 100")
figure.supxlabel("strike")
figure.savefig("sensitivities.png", dpi=120)
