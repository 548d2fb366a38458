"""An autocallable note's vega to each market quote, by differentiating through a fit and paths.

The quotes are synthetic. Run as `python examples/autocallable.py [PICTURE [CHAIN]]`.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

DATES = np.arange(1, 7) / 4  # Each quarter for a year and a half.
COUPON = 0.08  # A year. It is paid when the note is called.
CALL_LEVEL, PROTECTION = 1.0, 0.7  # As shares of today's spot.
# A derivative along a path cannot see a jump in the payoff. So each level is crossed gradually,
# over a few times this share of the spot, as a desk's own overhedge would have it.
SMOOTHING = 0.005
PATHS = 200_000

picture = sys.argv[1] if len(sys.argv) > 1 else "autocallable.png"
chain = sys.argv[2] if len(sys.argv) > 2 else Path(__file__).with_name("synthetic_chain.csv")
quotes = jc.read_quotes(chain)
# A fit to traced vols has no market of its own, and moving a vol leaves the market as it is.
market = jc.calibrate(jc.Heston, quotes).market


def is_above(level, performance):
    return jax.nn.sigmoid((performance - level) / SMOOTHING)


def present_values(model):
    """What a note of 100 pays on each path."""
    paths = jc.simulate(model, jax.random.key(0), DATES, PATHS, market=market)
    performance = paths.spot / market.spot
    is_alive = jnp.cumprod(1 - is_above(CALL_LEVEL, performance), axis=1)
    is_called = -jnp.diff(is_alive, axis=1, prepend=1.0)
    # A note that is never called is repaid in full, unless the spot ends under the protection.
    last = performance[:, -1]
    repaid = last + is_above(PROTECTION, last) * (1 - last)
    discounts = market.discount(DATES)
    called = is_called @ ((1 + COUPON * DATES) * discounts)
    return 100 * (called + is_alive[:, -1] * repaid * discounts[-1])


def value(vols):
    values = present_values(jc.calibrate(jc.Heston, quotes.replace(implied_vol=vols)).model)
    return values.mean(), values.std() / np.sqrt(PATHS)


(price, error), slopes = jax.value_and_grad(value, has_aux=True)(quotes.implied_vol)
vega = 0.01 * np.asarray(slopes)
print(f"The note is worth {price:.2f} ± {error:.2f}.")
print(f"If every vol rises by a point, it moves by {vega.sum():.3f}.")

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
days = 365 * quotes.maturity
dots = axes.scatter(quotes.strike / market.spot, vega, c=days, s=14)
figure.colorbar(dots, label="Days to the quote's expiry")
axes.axhline(0, color="black", linewidth=0.5)
axes.axvline(PROTECTION, color="grey", linestyle="--", label="The protection")
axes.set(xlabel="Strike of the quote, per unit of spot", ylabel="Change in value per vol point")
axes.set_title("An autocallable's vega to each quote")
axes.legend()
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
