"""Fit real market data with every model, which takes too much compilation for the test suite.

Run as `python -m benchmarks.calibration_checks FOLDER`, where FOLDER holds the market files.
It prints a line for each fit, and exits with 1 if any misses its target.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcos as jc
from jaxcos.models import MODELS
from tests.calibration.core import CHAINS, core_figures, fits_by_expiry
from tests.independent import TextbookHeston

# Sums of squared vol-point errors: QuantLib's optima, and Heston's for double Heston to beat.
DAX_TARGETS = {"heston": 177.24, "bates": 38.84, "double-heston": 177.23, "rough-heston": 99.62}


def report(label, fit, most=np.inf, also=True):
    squares = np.sum((100 * fit.residuals) ** 2)
    passed = bool(fit.converged and squares <= most and also)
    figures = f"{fit.steps:4} steps  RMSE {fit.rmse:.6f}  squared points {squares:10.3f}"
    print(f"{label:46}{figures}  {'ok' if passed else 'MISSED: ' + fit.message}", flush=True)
    return passed


def dax_checks(dax):
    for name, cls in MODELS.items():
        yield report(f"DAX {name}", jc.calibrate(cls, dax), DAX_TARGETS.get(name, np.inf))
    pieces = jc.PiecewiseHeston(0.1, [0, 0.25], [1.0, 1.0], 0.1, 0.5, -0.5)
    yield report("DAX piecewise-heston, kappa alone", jc.calibrate(pieces, dax), 74.48)
    yield report("DAX heston, as a user's model", jc.calibrate(TextbookHeston, dax), 177.24)
    for name, optimizer in (("lbfgs", optax.lbfgs()), ("adam", optax.adam(0.05))):
        yield report(
            f"DAX heston, {name}", jc.calibrate(jc.Heston, dax, optimizer=optimizer), 177.24
        )
    fit = jc.calibrate(jc.Heston, dax, feller=True)
    holds = 2 * fit.model.kappa * fit.model.theta >= fit.model.sigma**2
    yield report("DAX heston, Feller", fit, also=holds)

    fit = jc.calibrate(jc.Heston, dax)
    with jax.enable_x64(False):
        single = jc.calibrate(jc.Heston, dax, method=jc.AdaptiveCOS(1e-5))
    yield report("DAX heston, float32", single, also=abs(single.rmse / fit.rmse - 1) < 0.01)

    def parameters(vols):
        model = jc.calibrate(jc.Heston, dax.replace(implied_vol=vols)).model
        return jnp.stack(jax.tree.leaves(model))

    vols, bumps = dax.implied_vol, 1e-4 * np.eye(len(dax))
    bumped = np.stack([(parameters(vols + h) - parameters(vols - h)) / 2e-4 for h in bumps], 1)
    gap = np.max(np.abs(jax.jacrev(parameters)(vols) - bumped).max(1) / np.abs(bumped).max(1))
    yield report(f"DAX heston, derivatives within {gap:.0e} of bumps", fit, also=gap < 1e-3)


def chain_checks(folder):
    fit = jc.calibrate(jc.Heston, jc.read_quotes(folder / "spx_2020-03-20_vols.csv"))
    yield report("spx_2020-03-20_vols.csv heston", fit, also=fit.rmse <= 0.03765)
    for file, options in CHAINS.items():
        quotes = jc.read_quotes(folder / file, **options)
        fit = jc.calibrate(jc.Heston, quotes)
        equal = jc.calibrate(jc.Heston, quotes.replace(weight=None))
        (ratio, bias), before = (core_figures(each, quotes) for each in (fit, equal))
        yield report(f"{file} heston", fit, also=ratio <= 1.25)
        print(f"  core: ratio {ratio:.2f}, at the money {100 * bias:+.2f} points", end="; ")
        print(f"with equal weights {before[0]:.2f}, {100 * before[1]:+.2f}")
        for name in ("bates", "piecewise-heston", "double-heston"):
            yield report(f"{file} {name}", jc.calibrate(MODELS[name], quotes))


def expiry_checks(folder):
    fits, passed = zip(*fits_by_expiry(folder), strict=True)
    converged = sum(fit.converged for fit in fits)
    print(f"Of {len(fits)} expiries fitted alone, {converged} converge", end=", ")
    print(f"and {sum(passed)} do so close to the free fit")
    yield np.mean(passed) >= 0.95


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    folder = Path(sys.argv[1])
    dax = jc.read_quotes(folder / "dax_2002-07-05_vols.csv")
    sys.exit(not all([*dax_checks(dax), *chain_checks(folder), *expiry_checks(folder)]))
