"""The reference prices: every one within its tolerance, and never better than it claims."""

import json
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.independent import RECORDS, TextbookHeston, padded, records

REFERENCE_ERROR = 2e-15
HESTON_RECORDS = records("market", "stress", "limits", model="Heston")


def run(chosen, method, kind=None):
    """True errors, reported errors (both per max(F, K)), convergence and terms, by record."""
    rows = []
    for record in chosen:
        model = (kind or getattr(jc, record["model"]))(**record["params"])
        strikes = padded(record["strikes"])
        result = jc.price_with_error(
            model, strikes, record["maturity"], forward=1.0, call=False, method=method
        )
        unit = np.maximum(strikes, 1)
        true_error = abs(result.value - padded(record["puts"]))
        rows.append((true_error / unit, result.error / unit, result.converged, result.terms))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("name", sorted({record["model"] for record in RECORDS}))
def test_default_method(name):
    true, reported, converged, _ = run([r for r in RECORDS if r["model"] == name], jc.AdaptiveCOS())
    assert converged.all()
    assert reported.max() <= 1e-10
    assert np.all(true <= reported + REFERENCE_ERROR)


def test_the_series_prices_most_market_slices():
    *_, terms = run(records("market", model="Heston"), jc.AdaptiveCOS())
    assert np.mean(terms.min(axis=1) > 0) >= 0.9


@pytest.mark.parametrize("method", [jc.AdaptiveCOS(1e-6), jc.AdaptiveCOS(1e-12), jc.LordKahl()])
def test_other_tolerances(method):
    true, reported, converged, _ = run(HESTON_RECORDS, method)
    assert converged.all()
    assert reported.max() <= getattr(method, "tol", 1e-10)
    assert np.all(true <= reported + REFERENCE_ERROR)


@pytest.mark.parametrize(
    ("method", "kind"), [(jc.SWIFT(), None), (jc.AdaptiveCOS(), TextbookHeston)]
)
@pytest.mark.slow
def test_never_both_wrong_and_converged(method, kind):
    chosen = records("market", "stress", model="Heston")
    with pytest.warns(jc.AccuracyWarning, match="missed the tolerance"):
        true, _, converged, _ = run(chosen, method, kind)
    assert true[converged].max() <= 1e-10
    market = np.array([record["group"] == "market" for record in chosen])
    assert converged[market].all(axis=1).mean() >= 0.9


@pytest.mark.parametrize("sigma", [1e-10, 1e-9, 2.6e-8, 1e-6])
@pytest.mark.slow
def test_a_formula_ruined_by_rounding_does_not_converge(sigma):
    model, strikes = TextbookHeston(0.2, 8.0, 0.09, sigma, 0.0), np.linspace(0.7, 1.3, 10)
    with pytest.warns(jc.AccuracyWarning):
        result = jc.price_with_error(model, strikes, 1.5, forward=1.0, call=False)
    assert not result.converged.any()


@pytest.mark.slow
def test_a_users_kou_is_not_trusted_past_its_poles():
    class Kou(jc.Model):
        sigma: float
        jump_intensity: float
        p_up: float
        eta_up: float
        eta_down: float

        def log_cf(self, u, maturity):
            def exponent(w):
                up = self.p_up * self.eta_up / (self.eta_up - w)
                down = (1 - self.p_up) * self.eta_down / (self.eta_down + w)
                return 0.5 * self.sigma**2 * w * w + self.jump_intensity * (up + down - 1)

            return maturity * (exponent(1j * u) - 1j * u * exponent(1.0))

    true, _, converged, _ = run(records("levy", model="Kou"), jc.AdaptiveCOS(), Kou)
    assert converged.all()
    assert true.max() <= 1e-10


def test_parameter_gradients():
    jacobian = jax.jit(jax.jacrev(lambda m, k, t: jc.price(m, k, t, forward=1.0, call=False)))
    for record in records("market", model="Heston"):
        strikes = padded(record["strikes"])
        found = jacobian(jc.Heston(**record["params"]), strikes, record["maturity"])
        for name, expected in record["gradients"].items():
            assert np.all(
                abs(getattr(found, name) - padded(expected)) <= 1e-7 * np.maximum(strikes, 1)
            )
    for record in records("limits"):
        found = jacobian(
            jc.Heston(**record["params"]), padded(record["strikes"]), record["maturity"]
        )
        assert np.isfinite(jax.tree.leaves(found)).all()


def test_published_values(market):
    for entry in json.loads((market.parent / "reference" / "published.json").read_text()):
        model = getattr(jc, entry["model"])(**entry["params"])
        spot, rate, dividend, maturity = (
            entry[k] for k in ("spot", "rate", "dividend", "maturity")
        )
        discount, forward = np.exp(-rate * maturity), spot * np.exp((rate - dividend) * maturity)
        if entry["quantity"] == "implied_vol":
            found = jc.model_vol(model, padded(entry["strike"]), maturity, forward=forward)[0]
            own_error = 1e-8
        else:
            # On a unit forward, these share their programs with the records above.
            strike = padded(entry["strike"] / forward)
            result = jc.price_with_error(model, strike, maturity, forward=1.0, call=entry["call"])
            found, own_error = (discount * forward * x[0] for x in (result.value, result.error))
        assert abs(found - entry["value"]) <= entry["tolerance"] + own_error, entry["source"]


@pytest.mark.parametrize(
    ("parameters", "strike", "maturity", "rate", "call", "value", "digits"),
    [
        ((1e-4, 0.1, 0.25, 3, 0.95), 100.0001, 10, 0, False, 13.6124466, 7),
        ((0.2, 0.1, 1.12, 1, -0.377836), 100, 1, 0, True, 16.40581424, 8),
        ((0.04, 1.5, 0.04, 0.3, -0.7), 100, 0.02, 0.05, True, 1.17751562, 8),
        ((0.007, 0.8, 0.007, 0.1, -0.2), 200, 1 / 365, 0, True, 0, 14),
        # Fang and Oosterlee (2008), Table 5, and Kahl and Jäckel (2005).
        ((0.0175, 1.5768, 0.0398, 0.5751, -0.5711), 100, 10, 0, True, 22.318945791, 8),
        ((0.16, 1, 0.16, 2, -0.8), 200, 10, 0, True, 4.95212, 4),
    ],
)
def test_cases_that_broke_other_libraries(parameters, strike, maturity, rate, call, value, digits):
    found = jc.price(jc.Heston(*parameters), strike, maturity, spot=100, rate=rate, call=call)
    assert found >= 0
    assert found == pytest.approx(value, abs=0.5 * 10.0**-digits)


def test_dax_table_agrees_with_quantlib(market):
    with warnings.catch_warnings(action="ignore"):
        import QuantLib as ql

    parameters = (0.195662, 15.6627, 0.074591, 3.36192, -0.511492)
    table = np.loadtxt(market / "dax_2002-07-05_vols.csv", delimiter=",", skiprows=1)
    maturity, strike, forward, discount, _ = table.T
    found = jc.price(jc.Heston(*parameters), strike, maturity, forward=forward, discount=discount)

    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), *parameters)
    engine, expected = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 100000), []
    for time, moneyness in zip(maturity, strike / forward, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, moneyness)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * time)))
        option.setPricingEngine(engine)
        expected.append(option.NPV())
    unit = np.maximum(forward, strike)
    assert len(expected) == 104
    assert_allclose(found / unit, discount * forward * np.array(expected) / unit, rtol=0, atol=1e-9)
