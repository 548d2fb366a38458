"""The synthetic values that tests/data/pickles_0.1.0.pkl holds, and the script that wrote it.

Every later release must open that file, so never rewrite it. To freeze the pickles of another
release, run this script with that release installed, and give it the name of a new file.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxcos as jc

HESTON = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
STRIKES, MATURITY, MARKET = np.array([90.0, 100.0, 110.0]), 1.0, {"spot": 100.0, "rate": 0.03}

MODELS = {
    "Black": jc.Black(0.2),
    "Merton": jc.Merton(0.15, 0.5, -0.1, 0.2),
    "Kou": jc.Kou(0.15, 1.0, 0.3, 20.0, 10.0),
    "VarianceGamma": jc.VarianceGamma(0.12, -0.14, 0.2),
    "NIG": jc.NIG(15.0, -5.0, 0.5),
    "CGMY": jc.CGMY(1.0, 5.0, 6.0, 0.5),
    "Heston": HESTON,
    "Bates": jc.Bates(0.04, 1.5, 0.06, 0.6, -0.7, 0.5, -0.1, 0.2),
    "DoubleHeston": jc.DoubleHeston(0.02, 1.5, 0.03, 0.6, -0.7, 0.03, 0.5, 0.04, 0.3, -0.2),
    "PiecewiseHeston": jc.PiecewiseHeston(0.04, [0, 0.5], [1.0, 2.0], 0.06, 0.6, -0.7),
    "RoughHeston": jc.RoughHeston(0.04, 0.3, 0.06, 0.3, -0.7, 0.1),
    "TwoAssetBlack": jc.TwoAssetBlack(0.2, 0.3, 0.5),
    "TwoAssetHeston": jc.TwoAssetHeston(0.04, 1.0, 0.04, 0.05, 1.0, 0.5, 0.5, -0.5, 0.25),
}
CONTRACTS = {
    "European": jc.European(),
    "American": jc.American(),
    "Bermudan, counted": jc.Bermudan(4),
    "Bermudan, listed": jc.Bermudan([0.25, 0.5, 1.0]),
    "Barrier, counted": jc.Barrier(4, upper=130.0),
    "Barrier, listed": jc.Barrier([0.25, 0.5, 1.0], 80.0, 130.0, knock_in=True, rebate=1.5),
    "Asian, counted": jc.Asian(4),
    "Asian, listed": jc.Asian([0.25, 0.5, 1.0], geometric=True, past=[97.0, 104.0]),
    "ForwardStart": jc.ForwardStart(0.25),
    "Basket": jc.Basket([0.6, 0.4]),
    "BestOf": jc.BestOf(),
    "WorstOf": jc.WorstOf(),
}
METHODS = {
    "AdaptiveCOS": jc.AdaptiveCOS(1e-7),
    "SWIFT": jc.SWIFT(1e-7),
    "LordKahl": jc.LordKahl(),
    "COS": jc.COS(128, 9.0, fourth_cumulant=False),
    "ClassicCOS": jc.ClassicCOS(96, 11.0),
}
TERMS = MODELS | CONTRACTS | METHODS


def chain():
    """Quotes with every optional column."""
    return jc.Quotes(
        strike=[90.0, 100.0, 110.0],
        maturity=0.5,
        forward=101.0,
        discount=0.99,
        bid=[2.0, 5.0, 1.5],
        ask=[2.2, 5.2, 1.7],
        weight=[1.0, 2.0, 0.5],
    )


def surface(outlier=False):
    """Weighted vols with a skew and a little noise. With `outlier`, one of them is doubled."""
    strike, maturity = np.tile(np.linspace(80, 120, 9), 3), np.repeat([0.25, 0.5, 1.0], 9)
    vols = np.array(jc.model_vol(HESTON, strike, maturity, forward=100.0))
    vols = np.round(vols + 0.002 * np.sin(np.arange(27.0)), 5)
    if outlier:
        vols[13] *= 2
    weight = np.linspace(2, 1, 27)
    return jc.Quotes(
        strike=strike, maturity=maturity, forward=100.0, implied_vol=vols, weight=weight
    )


def fit(outlier=False):
    """With κ fixed the quotes determine the rest, so a new fit reproduces every figure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.AccuracyWarning)
        return jc.calibrate(jc.Heston, surface(outlier), fixed={"kappa": 1.5})


def price_with_error():
    return jax.device_get(jc.price_with_error(HESTON, STRIKES, MATURITY, **MARKET))


def greeks():
    return jax.device_get(jc.greeks(HESTON, STRIKES, MATURITY, **MARKET))


def write(path):
    """Each value is a pickle of its own, so that one which fails to open does not hide the rest."""
    quotes = chain()
    # Only `read_quotes` sets these two, and its quotes hold them in the same way.
    vars(quotes).update(dropped={"no bid": 2}, notes=("These quotes are synthetic.",))
    values = TERMS | {"Quotes": quotes, "PriceWithError": price_with_error(), "Greeks": greeks()}
    texts = {name: {"repr": repr(values[name])} for name in (*TERMS, "Quotes")}
    for name, outlier in (("converged fit", False), ("fit with an outlier", True)):
        values[name] = found = fit(outlier)
        texts[name] = {"message": found.message, "summary": found.summary(surface(outlier))}
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    record = {"pickles": {name: pickle.dumps(v) for name, v in values.items()}, "texts": texts}
    with Path(path).open("xb") as file:
        pickle.dump(record, file)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(sys.argv[1])
