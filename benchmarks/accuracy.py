"""The errors against the reference prices, and how often path contracts converge.

Run it as `python -m benchmarks.accuracy`, with the packages of the tests installed too.
"""

import warnings

import jax
import numpy as np

import jaxcos as jc
from tests.independent import padded, records
from tests.pricing.test_fitted_paths import like_a_fit

CASES = 50


def against_references(name, chosen, make_model):
    errors, by_series = [], []
    for record in chosen:
        strikes, count = padded(record["strikes"]), len(record["strikes"])
        result = jc.price_with_error(
            make_model(record), strikes, record["maturity"], forward=1.0, call=False
        )
        assert result.converged.all()
        errors.append(np.abs(result.value - padded(record["puts"])) / np.maximum(strikes, 1))
        by_series += (result.terms[:count] > 0).tolist()
    print(f"| {name} | {len(chosen)} | {np.max(errors):.1e} | {np.mean(by_series):.0%} |")


def share_that_converges(tol):
    """Of puts under synthetic Hestons that resemble fits, for each kind of contract."""
    generator, verdicts = np.random.default_rng(0), []
    for _ in range(CASES):
        model, maturity, deviation = like_a_fit(generator)
        strike, lower = 100 * np.exp(deviation * generator.uniform([-0.5, -2], [0.5, -0.8]))
        contracts = jc.American(), jc.Bermudan(12), jc.Barrier(12, lower), jc.Barrier(lower=lower)
        terms = {"spot": 100.0, "rate": 0.04, "dividend": 0.015, "call": False, "tol": tol}
        verdicts.append(
            [
                jc.price_with_error(model, strike, maturity, **terms, contract=contract).converged
                for contract in contracts
            ]
        )
    print(f"| {tol:g} |", *(f"{share:.0%} |" for share in np.mean(verdicts, axis=0)), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Group | Maturities | Worst error | Priced by the series |")
    for group in ("market", "stress", "limits", "levy"):
        against_references(group, records(group), lambda r: getattr(jc, r["model"])(**r["params"]))
    for group in ("market", "stress"):
        against_references(
            f"{group}, as rough Heston",
            records(group, model="Heston"),
            lambda record: jc.RoughHeston(**record["params"], hurst=0.5),
        )
    print("\n| Tolerance | American | Bermudan | Barrier, 12 dates | Continuous barrier |")
    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        for tol in (1e-5, 1e-6):
            share_that_converges(tol)
