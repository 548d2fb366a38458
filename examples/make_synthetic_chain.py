"""Write synthetic_chain.csv: calls and puts priced by a Heston model, with noise and spreads.

No figure in the file comes from a market. Run as `python examples/make_synthetic_chain.py`.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcos as jc

MODEL = jc.Heston(v0=0.03, kappa=2.0, theta=0.05, sigma=0.7, rho=-0.7)
SPOT, RATE, DIVIDEND = 1000.0, 0.04, 0.015
QUOTE_DATE = pd.Timestamp("2025-01-06")
EXPIRIES = pd.to_datetime(["2025-02-21", "2025-04-17", "2025-07-18", "2026-01-16", "2027-01-15"])
TICK = 0.05


def make_chain(seed: int = 0) -> pd.DataFrame:
    rows = [
        (expiry, strike, side)
        for expiry, years in zip(EXPIRIES, (EXPIRIES - QUOTE_DATE).days / 365, strict=True)
        for strike in np.round(SPOT * np.exp(np.linspace(-0.5, 0.28, 17) * years**0.5), -1)
        for side in ("call", "put")
    ]
    chain = pd.DataFrame(rows, columns=["expiry", "strike", "type"]).astype({"strike": int})
    strike, call = chain.strike.to_numpy(float), (chain.type == "call").to_numpy()
    maturity = (chain.expiry - QUOTE_DATE).dt.days.to_numpy() / 365
    price = np.asarray(
        jc.price(MODEL, strike, maturity, spot=SPOT, rate=RATE, dividend=DIVIDEND, call=call)
    )
    half_spread = TICK + 0.04 * np.sqrt(price)
    mid = price + half_spread * np.random.default_rng(seed).uniform(-0.7, 0.7, len(chain))
    chain.insert(0, "underlying", "SYNTHETIC")
    chain.insert(1, "quote_date", QUOTE_DATE)
    return chain.assign(
        bid=TICK * np.floor(np.maximum(mid - half_spread, 0) / TICK),
        ask=TICK * np.ceil((mid + half_spread) / TICK),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path = Path(__file__).with_name("synthetic_chain.csv")
    make_chain().to_csv(path, index=False, float_format="%.2f", lineterminator="\n")
    print(f"Wrote {path.name}, priced by {MODEL}")
