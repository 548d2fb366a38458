"""The smiles that a fitted model expects in the future. Writes forward_smiles.png.

The quotes are synthetic. Run as `python examples/forward_smiles.py`.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

quotes = jc.read_quotes(Path(__file__).with_name("synthetic_chain.csv"))
model = jc.calibrate(jc.Heston, quotes).model
market = {"spot": 1000.0, "rate": 0.04, "dividend": 0.015}
multiples = np.linspace(0.75, 1.25, 101)

figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for axes, months in zip(panels, (3, 12), strict=True):
    for reset in 0.0, 0.25, 1.0, 3.0:
        contract = jc.ForwardStart(reset)
        vols = jc.model_vol(model, multiples, reset + months / 12, **market, contract=contract)
        axes.plot(multiples, 100 * vols, label=f"in {12 * reset:.0f} months" if reset else "today")
    axes.set(title=f"Options of {months} months", xlabel="strike / spot at the reset")
panels[0].set_ylabel("implied vol, %")
panels[0].legend(title="Reset")
figure.suptitle("Forward smiles of a Heston model fitted to synthetic quotes")
figure.savefig("forward_smiles.png", dpi=120)
