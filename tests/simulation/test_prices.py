"""Means over simulated paths agree with prices from the transforms and from the literature."""

import json
from contextlib import nullcontext
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcos as jc
from tests.simulation.monte_carlo import FITS, FLAT, HESTON, MODELS, assert_within_four_errors, puts

KEY = jax.random.key(0)
MONTHS = np.arange(1, 13) / 12
STRIKES = np.array([80.0, 100.0, 115.0])
DISCOUNTS = np.exp(-FLAT["rate"] * MONTHS)
QUICK = {"Black", "VarianceGamma", *FITS}
PATHS = 100_000


def monthly(model):
    return jc.simulate(model, KEY, MONTHS, PATHS, **FLAT)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in MODELS]
)
def test_europeans_and_forwards(name):
    spot = np.asarray(monthly(MODELS[name]).spot)
    exact = jc.price(MODELS[name], STRIKES, MONTHS[:, None], **FLAT, call=False)
    # A put with under a hundred paths in the money has no reliable standard error.
    payoffs = puts(spot, STRIKES) * DISCOUNTS[:, None]
    is_sampled = (payoffs > 0).sum(axis=0) >= 100
    assert is_sampled.mean() > 0.9
    assert_within_four_errors(payoffs[:, is_sampled], np.asarray(exact)[is_sampled])
    assert_within_four_errors(spot, jc.Market(**FLAT).forward(MONTHS))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_contracts_on_the_path(name):
    model = MODELS[name]
    spot = np.asarray(monthly(model).spot)
    put, is_alive = puts(spot[:, -1], 100.0)[:, 0], spot.min(axis=1) > 75
    cases = [
        (jc.Barrier(12, lower=75.0), 100.0, put * is_alive),
        (jc.Asian(12), 100.0, np.maximum(100 - spot.mean(axis=1), 0)),
        (jc.Asian(12, geometric=True), 100.0, np.maximum(100 - np.exp(np.log(spot).mean(1)), 0)),
        (jc.ForwardStart(0.5), 0.95, np.maximum(0.95 * spot[:, 5] - spot[:, -1], 0)),
    ]
    not_offered = {"DoubleHeston": (0, 1), "PiecewiseHeston": (1,)}.get(name, ())
    for number, (contract, strike, payoff) in enumerate(cases):
        if number not in not_offered:
            exact = jc.price(model, strike, 1.0, **FLAT, call=False, contract=contract, tol=1e-5)
            assert_within_four_errors(DISCOUNTS[-1] * payoff, exact)


def daily_barriers():
    path = Path(__file__).parents[1] / "data" / "fitted_and_continuous.json"
    records = json.loads(path.read_text(encoding="utf-8"))
    return [r for r in records if r["contract"] == "Barrier" and r["terms"].get("dates")]


@pytest.mark.slow
@pytest.mark.parametrize("record", daily_barriers())
def test_daily_barriers_of_real_fits(record):
    model, terms = jc.Heston(**record["params"]), record["terms"]
    times = record["maturity"] * np.arange(1, terms["dates"] + 1) / terms["dates"]
    spot = np.asarray(jc.simulate(model, KEY, times, 50_000, **record["market"]).spot)
    is_alive = ((spot > terms.get("lower", 0)) & (spot < terms.get("upper", np.inf))).all(axis=1)
    payoff = np.maximum((1 if record["call"] else -1) * (spot[:, -1] - record["strike"]), 0)
    discount = np.exp(-record["market"]["rate"] * record["maturity"])
    assert_within_four_errors(discount * payoff * is_alive, record["value"])


def test_andersens_first_case():
    model = jc.Heston(0.04, 0.5, 0.04, 1.0, -0.9)
    spot = np.asarray(jc.simulate(model, KEY, [10.0], 200_000, spot=100.0).spot)
    calls = np.maximum(spot - np.array([60, 100, 140]), 0)
    assert_within_four_errors(calls, [44.329975, 13.084670, 0.295774])


@pytest.mark.parametrize(
    "model",
    [
        jc.Heston(0.04, 0.0, 0.04, 0.8, -0.5),
        jc.Heston(0.09, 2.0, 0.0, 1.0, -0.5),
        jc.Heston(0.0, 2.0, 0.06, 1.0, -0.5),
        jc.Heston(0.04, 2.0, 0.09, 0.0, -0.5),
        jc.Heston(0.04, 2.0, 0.09, 1e-7, -0.5),
        jc.Heston(0.04, 2.0, 0.06, 1.0, -1.0),
        jc.Heston(0.04, 3.0, 0.06, 1.0, 0.9),
        jc.Heston(0.3, 90.0, 0.06, 4.0, -0.7),
    ],
    ids=repr,
)
def test_heston_at_the_edges_of_its_domain(model):
    paths = monthly(model)
    exact = jc.price(model, STRIKES[1:], 1.0, **FLAT, call=False, tol=1e-7)
    assert_within_four_errors(DISCOUNTS[-1] * puts(paths.spot[:, -1], STRIKES[1:]), exact)
    assert paths.variance.min() >= 0
    mean = model.theta + (model.v0 - model.theta) * np.exp(-model.kappa * MONTHS)
    assert_within_four_errors(paths.variance, mean)


@pytest.mark.parametrize("rho", [-0.8, 0.8])
def test_the_forward_is_a_martingale_at_one_step_a_year(rho):
    model = jc.Heston(0.04, 6.0, 0.06, 2.0, rho)
    assert_within_four_errors(jc.simulate(model, KEY, [1.0], 200_000, spot=1.0, steps=1).spot, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MODELS["VarianceGamma"],
        MODELS["CGMY"],
        jc.CGMY(0.5, 4.0, 9.0, -0.5),
        jc.Kou(0.1, 0.3, 0.2, 15.0, 0.5),
        jc.Merton(0.0, 2.0, -0.1, 0.0),
    ],
    ids=repr,
)
@pytest.mark.parametrize("is_single", [False, True])
def test_daily_periods_with_peaks_atoms_and_fat_tails(model, is_single):
    days = np.arange(253) / 252
    exact = jc.price_with_error(model, STRIKES, 1.0, spot=100.0, call=False, tol=1e-4).value
    # Long tails widen the cells, whose smoothing of an atom biases an option struck on it.
    has_atom = getattr(model, "Y", 0) < 0
    expected = pytest.warns(jc.AccuracyWarning, match="may bias") if has_atom else nullcontext()
    with jax.enable_x64(not is_single), expected:
        spot = np.asarray(jc.simulate(model, KEY, days, 50_000, spot=100.0).spot)
    assert (spot[:, 0] == 100).all()
    assert_within_four_errors(puts(spot[:, -1], STRIKES), exact)
    assert_within_four_errors(spot[:, -1], 100)


@pytest.mark.slow
def test_a_model_that_defaults():
    class Defaults(jc.Model):
        hazard: float
        independent_increments = True

        def log_cf(self, u, maturity):
            return jc.Black(0.2).log_cf(u, maturity) + self.hazard * maturity * (1j * u - 1)

    spot = np.asarray(monthly(Defaults(0.1)).spot)
    assert_within_four_errors(spot < 1e-3, 1 - np.exp(-0.1 * MONTHS))
    assert_within_four_errors(spot, jc.Market(**FLAT).forward(MONTHS))


class LogOfPhi(jc.Model):
    """Its φ underflows before the logarithm is taken, and with a negative variance it is NaN."""

    variance: float
    independent_increments = True

    def log_cf(self, u, maturity):
        sigma = jnp.sqrt(self.variance)
        return jnp.log(jnp.exp(-0.5 * sigma**2 * maturity * u * (u + 1j)))


@pytest.mark.slow
def test_a_formula_that_underflows_is_cut_off_and_one_that_fails_is_named():
    def mean_put(model):
        return jnp.maximum(100 - monthly(model).spot[:, -1], 0).mean() * DISCOUNTS[-1]

    def exact(model):
        return jc.price(jc.Black(jnp.sqrt(model.variance)), 100.0, 1.0, **FLAT, call=False)

    model = LogOfPhi(0.04)
    assert_within_four_errors(DISCOUNTS[-1] * puts(monthly(model).spot[:, -1], 100.0), exact(model))
    # The sample's own error is about 0.6%.
    np.testing.assert_allclose(
        jax.grad(mean_put)(model).variance, jax.grad(exact)(model).variance, rtol=0.025
    )
    with pytest.raises(ValueError, match="log_cf of LogOfPhi is not finite"):
        monthly(LogOfPhi(-0.04))
    assert jnp.isnan(jax.jit(monthly)(LogOfPhi(-0.04)).spot).all()


def test_a_sharp_peak_with_a_long_tail_warns():
    model = jc.CGMY(0.02, 0.05, 20.0, 0.0)
    with pytest.warns(jc.AccuracyWarning, match="may bias a European price"):
        monthly(model)


RATES, YIELDS = jc.Curve([0.25, 1.0], [0.06, 0.03]), jc.Curve([0.5, 2.0], [0.0, 0.02])
DIVIDENDS = [(0.2, 3.0), (0.5, 4.0), (1.0, 2.0), (1.4, 5.0)]


@pytest.mark.parametrize(
    "dividend_model", ["escrowed", pytest.param("spot", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "model", [jc.Black(0.3), pytest.param(MODELS["Bates"], marks=pytest.mark.slow)], ids=repr
)
def test_curves_and_cash_dividends(model, dividend_model):
    market = jc.Market(100.0, RATES, YIELDS, DIVIDENDS, dividend_model)
    spot = np.asarray(jc.simulate(model, KEY, MONTHS, PATHS, market=market).spot)
    assert spot.shape == (PATHS, 12)
    assert_within_four_errors(spot, market.forward(MONTHS))
    put = float(market.discount(1.0)) * puts(spot[:, -1], 100.0)[:, 0]
    for contract, payoff in [
        (jc.European(), put),
        (jc.Barrier(12, lower=70.0), put * (spot.min(axis=1) > 70)),
    ]:
        exact = jc.price(model, 100.0, 1.0, market=market, call=False, contract=contract, tol=1e-4)
        assert_within_four_errors(payoff, exact)


def test_a_dividend_cannot_take_the_spot_below_zero():
    market = jc.Market(100.0, cash_dividends=[(0.5, 90.0)], dividend_model="spot")
    spot = np.asarray(jc.simulate(jc.Black(0.5), KEY, [0.5, 1.0], 20_000, market=market).spot)
    assert spot.min() == 0
    assert_within_four_errors(spot, jc.price(jc.Black(0.5), 90.0, 0.5, spot=100.0))


@pytest.mark.parametrize(
    "model",
    [
        jc.TwoAssetBlack(0.3, 0.2, 0.5),
        pytest.param(
            jc.TwoAssetHeston(0.04, 2.0, 0.06, 0.9, 1.2, 0.7, 0.3, -0.7, 0.2),
            marks=pytest.mark.slow,
        ),
    ],
    ids=repr,
)
def test_two_assets(model):
    markets = jc.Market(100.0, RATES, 0.02), jc.Market(95.0, RATES, cash_dividends=DIVIDENDS)
    paths = jc.simulate(model, KEY, [0.5, 1.0], PATHS, market=markets)
    assert paths.spot.shape == (PATHS, 2, 2)
    last = float(markets[0].discount(1.0)) * np.asarray(paths.spot[:, -1])
    strike = float(markets[0].discount(1.0)) * 10
    for contract, level in [(jc.Basket((1, -1)), last @ [1, -1]), (jc.WorstOf(), last.min(axis=1))]:
        exact = jc.price(model, 10.0, 1.0, market=markets, contract=contract, tol=1e-6)
        assert_within_four_errors(np.maximum(level - strike, 0), exact)
    if isinstance(model, jc.TwoAssetHeston):
        mean = 0.06 - 0.02 * np.exp(-2.0)
        assert_within_four_errors(paths.variance[:, -1], mean * np.array([1.2, 0.7]) ** 2)
    else:
        assert paths.variance is None


def test_float32():
    exact = jc.price(HESTON, STRIKES, 1.0, **FLAT, call=False)
    with jax.enable_x64(False):
        paths = monthly(HESTON)
    assert paths.spot.dtype == paths.variance.dtype == jnp.float32
    assert_within_four_errors(DISCOUNTS[-1] * puts(paths.spot[:, -1], STRIKES), exact)
