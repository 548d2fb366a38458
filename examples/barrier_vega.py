"""A down-and-out put's vega to each market quote, by differentiating through a Heston fit.

The quotes are synthetic. Run as `python examples/barrier_vega.py [PICTURE]`.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

quotes = jc.read_quotes(Path(__file__).with_name("synthetic_chain.csv"))
STRIKE, LOWER = 1000.0, 850.0
# A fit to traced vols has no market of its own, and moving a vol leaves the market as it is.
PUT = {"market": jc.calibrate(jc.Heston, quotes).market, "call": False}


def value(vols):
    """A nine-month put, observed monthly, under the Heston model that fits `vols`."""
    model = jc.calibrate(jc.Heston, quotes.replace(implied_vol=vols)).model
    return jc.price(model, STRIKE, 0.75, **PUT, contract=jc.Barrier(dates=9, lower=LOWER))


price, slopes = jax.value_and_grad(value)(quotes.implied_vol)
vega = 0.01 * np.asarray(slopes)
print(f"The put is worth {price:.4f}. If every vol rises by a point, it moves by {vega.sum():.4f}.")

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
for maturity in np.unique(quotes.maturity):
    (expiry,) = np.nonzero(quotes.maturity == maturity)
    expiry = expiry[np.argsort(quotes.strike[expiry])]
    axes.plot(quotes.strike[expiry], vega[expiry], ".-", label=f"{365 * maturity:.0f} days")
axes.axhline(0, color="black", linewidth=0.5)
axes.axvline(LOWER, color="grey", linestyle="--", label="The barrier")
axes.set(xlabel="Strike of the quote", ylabel="Change in value per vol point")
axes.set_title("A down-and-out put's vega to each synthetic quote")
axes.legend()
picture = sys.argv[1] if len(sys.argv) > 1 else "barrier_vega.png"
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
