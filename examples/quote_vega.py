"""An option's vega to each market quote, by differentiating through the calibration.

The quotes are synthetic. Run as `python examples/quote_vega.py`.
"""

from pathlib import Path

import jax
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

quotes = jc.read_quotes(Path(__file__).with_name("synthetic_chain.csv"))


def value(vols):
    """A nine-month put that is not quoted, under the Heston model that fits `vols`."""
    model = jc.calibrate(jc.Heston, quotes.replace(implied_vol=vols)).model
    return jc.price(model, 900.0, 0.75, spot=1000.0, rate=0.04, dividend=0.015, call=False)


price, slopes = jax.jit(jax.value_and_grad(value))(quotes.implied_vol)
vega = 0.01 * np.asarray(slopes)

print(f"The put is worth {price:.4f}. Its vega per vol point, by expiry:")
for maturity in np.unique(quotes.maturity):
    print(f"  {365 * maturity:4.0f} days  {vega[quotes.maturity == maturity].sum():8.4f}")
print(f"  all        {vega.sum():8.4f}")
print("The quotes that move it most:")
for i in np.argsort(-np.abs(vega))[:5]:
    print(f"  {365 * quotes.maturity[i]:4.0f} days  strike {quotes.strike[i]:4.0f}  {vega[i]:8.4f}")
