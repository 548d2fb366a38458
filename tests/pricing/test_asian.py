"""Prices of arithmetic Asians."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.engine.test_concrete import programs_lowered
from tests.path_reference import law_of, puts_on_two_dates, random_model
from tests.pricing.test_reduced import Seasonal

RECORDS = json.loads((Path(__file__).parents[1] / "data" / "arithmetic_asian.json").read_text())
BLACK, HESTON = jc.Black(0.25), jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
STRIKES, SIDES = np.array([70.0, 95, 100, 130]), np.array([[True], [False]])
slow = pytest.mark.slow


def priced(model, contract, strike=STRIKES, maturity=1.0, **terms):
    found = jc.price_with_error(model, strike, maturity, **MARKET | terms, contract=contract)
    assert np.asarray(found.converged).all()
    return np.asarray(found.value), np.asarray(found.error)


@pytest.mark.parametrize(
    "name", ["Black", "Heston", *(pytest.param(x, marks=slow) for x in ("Kou", "Merton", "NIG"))]
)
def test_reference_records(name):
    records = [record for record in RECORDS if record["model"] == name]
    assert records
    for record in records:
        model, contract = getattr(jc, name)(**record["params"]), jc.Asian(**record["terms"])
        option = record["strike"], record["maturity"]
        value, error = priced(model, contract, *option, call=record["call"], **record["market"])
        assert error < (1e-6 if name == "Heston" else 1e-8) * 1.1 * record["market"]["spot"]
        assert abs(value - record["value"]) <= error + record["within"]


@pytest.mark.parametrize(
    ("contract", "maturity", "rate", "dividend", "value", "within"),
    [
        (jc.Asian(12), 1.0, 0.04, 0.04, 4.69709, 5e-6),
        (jc.Asian(6, past=[250] * 6), 0.5, 0.05, 0.0, 73.865871, 5e-7),
        (jc.Asian(0, past=[105, 115]), 1 / 12, 0.05, 0.0, 9.958420, 5e-7),
    ],
)
def test_cases_that_broke_other_libraries(contract, maturity, rate, dividend, value, within):
    found, _ = priced(jc.Black(0.2), contract, 100.0, maturity, rate=rate, dividend=dividend)
    assert abs(found - value) <= within


@pytest.mark.parametrize(
    "model",
    [
        BLACK,
        jc.Black(2.5),
        jc.Heston(0.3, 3.0, 0.05, 0.0, 0.0),
        # Feller's condition fails in both.
        pytest.param(jc.Heston(0.09, 1.0, 0.09, 0.6, -0.5), marks=slow),
        pytest.param(jc.Bates(0.09, 1.0, 0.1, 0.5, 0.4, 0.5, -0.1, 0.15), marks=slow),
        pytest.param(jc.Kou(0.15, 1.0, 0.3, 8.0, 5.0), marks=slow),
    ],
)
def test_two_dates_against_a_double_integral(model):
    times = [0.7, 1.5]
    value, error = priced(model, jc.Asian(times), maturity=2.0, call=False)
    expected = np.exp(-0.1) * puts_on_two_dates(law_of(model), times, STRIKES, **MARKET)
    assert (np.abs(value - expected) <= error).all()


@slow
def test_a_users_model_with_increments_that_are_not_alike():
    model, times = Seasonal(0.02), [0.3, 0.9]
    value, error = priced(model, jc.Asian(times), call=False)
    expected = np.exp(-0.05) * puts_on_two_dates(model.law, times, STRIKES, **MARKET)
    assert (np.abs(value - expected) <= error).all()


def random_contract(rng, maturity):
    dates = int(rng.choice([1, 2, 5, 24]))
    if rng.random() < 0.5:
        ends = [[], [0], [maturity], [0, maturity]][rng.integers(4)]
        dates = np.sort([*rng.uniform(0, maturity, min(dates, 5)), *ends])
    return jc.Asian(dates, past=rng.uniform(80, 125, rng.choice([0, 0, 1, 7])))


@pytest.mark.parametrize("name", ["Black", pytest.param("NIG", marks=slow)])
def test_random_options_keep_parity_their_error_and_their_geometric_bound(name):
    rng = np.random.default_rng(2)
    for _ in range(10):
        model, maturity = random_model(name, rng), float(np.exp(rng.uniform(-1.5, 2.5)))
        contract, rate = random_contract(rng, maturity), rng.choice([0.02, -0.01, 0.1])
        terms = {"maturity": maturity, "rate": rate, "call": SIDES}
        (call, put), error = priced(model, contract, **terms)

        times = contract.dates
        times = times if np.ndim(times) else maturity * np.arange(1, times + 1) / times
        mean = np.mean([*contract.past, *(100 * np.exp((rate - 0.02) * times))])
        assert_allclose(call - put, np.exp(-rate * maturity) * (mean - STRIKES), atol=1e-9)

        closer, _ = priced(model, contract, **terms, method=jc.AdaptiveCOS(1e-10))
        assert (np.abs(closer - [call, put]) <= error).all()

        lower, slack = priced(model, jc.Asian(contract.dates, True, contract.past), **terms)
        assert (lower[0] <= call + (error + slack)[0]).all()
        assert (lower[1] >= put - (error + slack)[1]).all()


@pytest.mark.parametrize(
    "model",
    [
        BLACK,
        pytest.param(HESTON, marks=slow),
        pytest.param(jc.Heston(0.001, 8.0, 0.3, 0.01, -0.5), marks=slow),
        pytest.param(jc.VarianceGamma(0.12, -0.14, 0.5), marks=slow),  # Its density has a pole.
    ],
)
def test_one_date_is_a_european(model):
    def european(strike, maturity):
        return np.asarray(jc.price(model, strike, maturity, **MARKET))

    maturity = np.array([[0.0], [0.2], [2.0]])
    value, error = priced(model, jc.Asian(1), maturity=maturity)
    assert (np.abs(value - european(STRIKES, maturity)) <= error + 1e-8).all()
    # Today's fixing and a past one lower the strike, and the payment may come later.
    value, error = priced(model, jc.Asian([0, 0.5], past=[80]), maturity=0.7)
    expected = np.exp(-0.01) * european(3 * STRIKES - 180, 0.5) / 3
    assert (np.abs(value - expected) <= error).all()


@pytest.mark.parametrize(
    "model",
    [jc.Black(0.0), jc.Black(1e-12), jc.Heston(0, 1, 0, 0.5, -0.5), jc.Heston(0, 0, 0, 0, 0)],
)
@pytest.mark.parametrize("rate", [0.02, 0.07])
def test_without_volatility_the_payoff_is_known(model, rate):
    mean = np.mean(100 * np.exp((rate - 0.02) * np.arange(1, 5) / 4))
    strikes = mean + np.array([-20, -1e-3, 0, 1e-7, 20])
    value, error = priced(model, jc.Asian(4), strikes, rate=rate, call=SIDES)
    payoff = np.maximum(np.where(SIDES, 1, -1) * (mean - strikes), 0)
    assert (np.abs(value - np.exp(-rate) * payoff) <= error).all()


@pytest.mark.parametrize("model", [BLACK, HESTON])
@pytest.mark.parametrize(
    ("contract", "mean"),
    [
        (jc.Asian(0, past=[121, 100]), 110.5),
        (jc.Asian((), past=[90]), 90),
        (jc.Asian([0]), 100),
        (jc.Asian([0], past=[120]), 110),
        # The fixings so far cover every strike.
        (jc.Asian([0.5], past=[260]), 130 + 50 * np.exp(0.015)),
        (jc.Asian([0, 0.5], past=[290]), 130 + 100 / 3 * np.exp(0.015)),
    ],
)
def test_payoffs_that_are_linear_in_what_is_to_come(model, contract, mean):
    value, _ = priced(model, contract, call=SIDES)
    payoff = np.maximum(np.where(SIDES, 1, -1) * (mean - STRIKES), 0)
    assert_allclose(value, np.exp(-0.05) * payoff, rtol=0, atol=1e-12)


def test_markets_and_maturities_broadcast():
    maturity, spot, rate = np.array([[2.0], [0.5], [2.0]]), [90, 100, 110, 100], [0.05, 0, 0, 0.05]
    for contract in jc.Asian(3, past=[90]), jc.Asian([0.1, 0.4]):
        together, error = priced(BLACK, contract, STRIKES, maturity, spot=spot, rate=rate)
        for i, j in np.ndindex(3, 4):
            alone, _ = priced(BLACK, contract, STRIKES[j], maturity[i], spot=spot[j], rate=rate[j])
            assert abs(alone - together[i, j]) <= error[i, j]


def test_new_terms_and_shapes_compile_nothing():
    priced(BLACK, jc.Asian(2)), priced(HESTON, jc.Asian(2))
    with programs_lowered() as lowered:
        for contract in jc.Asian(40, past=[90, 95]), jc.Asian([0, 0.3, 0.4]):
            assert priced(jc.Black(0.6), contract, maturity=[[0.5], [1]])[0].shape == (2, 4)
            assert priced(HESTON.replace(sigma=0.3), contract, 100.0)[0].shape == ()
        assert priced(BLACK, jc.Asian(3), 100.0, np.zeros((0, 2)))[0].shape == (0, 2)
    assert not lowered


def test_a_tolerance_that_cannot_be_met_warns():
    terms = {"contract": jc.Asian(3), "method": jc.AdaptiveCOS(1e-16)}
    with pytest.warns(jc.AccuracyWarning, match="missed the tolerance"):
        found = jc.price_with_error(BLACK, 100.0, 1.0, **MARKET, **terms)
    assert not found.converged and found.error < 1e-10


def test_what_is_not_offered_is_refused():
    pieces = jc.PiecewiseHeston(0.04, [0, 0.5], 2.0, [0.05, 0.08], 0.5, -0.7)
    with pytest.raises(ValueError, match="arithmetic Asian under Heston, Bates and"):
        priced(pieces, jc.Asian(3))
    with pytest.raises(ValueError, match="dates must not pass maturity"):
        priced(BLACK, jc.Asian([0.5, 1.5]))
    with pytest.raises(ValueError, match="batch of models"):
        priced(jc.Black([0.1, 0.2]), jc.Asian(3))


class Solved(jc.Model):
    """Black's model with a variance that is slightly off, and says so."""

    sigma: float
    independent_increments = True

    def log_cf(self, u, maturity):
        return -0.5 * (self.sigma**2 + 1e-5) * maturity * u * (u + 1j)

    def log_cf_error(self, u, maturity):
        return 0.5e-5 * maturity * abs(u * (u + 1j))


@slow
@pytest.mark.parametrize(("contract", "strike"), [(jc.Asian(3), 100), (jc.ForwardStart(0.5), 1)])
def test_the_error_of_a_numerical_phi_counts(contract, strike):
    with pytest.warns(jc.AccuracyWarning, match="log_cf_error accounts for"):
        found = jc.price_with_error(Solved(0.25), strike, 1.0, **MARKET, contract=contract)
    true, _ = priced(BLACK, contract, strike)
    assert 1e-4 < abs(found.value - true) <= found.error < 0.1
