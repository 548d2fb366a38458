"""Path contracts under Hestons as real chains fit them, far from Feller's condition."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.pricing.test_continuous_barriers import KOU, PIECEWISE, SPY
from tests.pricing.test_path_derivatives import slope
from tests.pricing.test_paths import BATES, MARKET, scale
from tests.quadrature_peer import barrier_value, bermudan_value, normal_steps

RECORDS = json.loads(
    (Path(__file__).parents[1] / "data" / "fitted_and_continuous.json").read_text("utf-8")
)
SPX = jc.Heston(0.0224, 2.632, 0.07346, 1.056, -0.7279)
slow = pytest.mark.slow


class Opaque(jc.Model):
    """Another model's increments, known only by φ."""

    inner: jc.Model
    independent_increments = True

    def log_cf(self, u, maturity):
        return self.inner.log_cf(u, maturity)


class WithJumps(jc.Model):
    """With `Opaque` jumps the Fourier recursion prices it, which makes that a second method."""

    heston: jc.Heston
    jumps: jc.Model

    def heston_and_jumps(self):
        return self.heston, self.jumps


def marked(record):
    return pytest.param(record, marks=[slow] if record["terms"].get("dates") == 252 else [])


@pytest.mark.parametrize("record", [*map(marked, RECORDS)], ids=range(len(RECORDS)))
def test_reference_values(record):
    model = getattr(jc, record["model"])(**record["params"])
    contract = getattr(jc, record["contract"])(**record["terms"])
    option, terms = (record["strike"], record["maturity"]), record["market"]
    tol = 1e-5 if contract == jc.American() else 1e-6 if record["model"] == "Heston" else 1e-8
    if record["source"].endswith("March 2020") and "upper" in record["terms"]:
        tol = 1e-5  # The default takes a finer level than the limit on work allows.
    result = jc.price_with_error(
        model, *option, **terms, call=record["call"], contract=contract, tol=tol
    )
    assert result.converged
    assert abs(result.value - record["value"]) <= tol * scale(*option, **terms) + record["within"]


@pytest.mark.parametrize(
    ("model", "strike"),
    [
        (jc.Heston(0.013064, 3.2706, 0.051937, 1.31367, -0.64253), 120.0),
        (jc.VarianceGamma(0.12, -0.14, 0.2), 115.0),
        (jc.VarianceGamma(0.2, -0.3, 0.6), 130.0),
    ],
)
def test_an_exercised_american_is_its_payoff_with_a_small_error(model, strike):
    market = {"spot": 100.0, "rate": 0.0553, "dividend": 0.01283}
    result = jc.price_with_error(model, strike, 1.0, **market, call=False, contract=jc.American())
    assert result.value == strike - 100 and result.converged


def like_a_fit(rng):
    """A Heston with σ from 0.5 to 4 and 2κθ/σ² from 0.05 to 1, a maturity, and ln S's deviation."""
    low, high = np.log([[0.01, 0.02, 0.5, 0.05, 1 / 52], [0.5, 0.25, 4, 1, 5]])
    v0, theta, sigma, feller, maturity = np.exp(rng.uniform(low, high))
    model = jc.Heston(v0, feller * sigma**2 / (2 * theta), theta, sigma, rng.uniform(-0.9, -0.2))
    mean_variance = theta + (v0 - theta) * -np.expm1(-model.kappa * maturity) / (
        model.kappa * maturity
    )
    return model, maturity, np.sqrt(mean_variance * maturity)


@pytest.mark.filterwarnings("ignore::jaxcos.AccuracyWarning")
@pytest.mark.parametrize("count", [3, pytest.param(60, marks=slow)])
def test_a_sweep_agrees_with_europeans_where_the_path_cannot_matter(count):
    rng, verdicts = np.random.default_rng(count), []
    for _ in range(count):
        model, maturity, spread = like_a_fit(rng)
        market = {"spot": 100.0, "rate": rng.uniform(0, 0.07)}
        strike, level = 100 * np.exp(spread * rng.uniform([-1, 0.6], [0.5, 1.5]))

        def european(strike, model=model, maturity=maturity, market=market):
            return jc.price(model, strike, maturity, **market)

        digital = jc.digital_price(model, level, maturity, **market)
        for contract, expected in [
            (jc.American(), european(strike)),  # A call on no dividends is never exercised.
            (jc.Bermudan(4), european(strike)),
            (
                jc.Barrier(1, upper=level),
                european(strike) - european(level) - (level - strike) * digital,
            ),
        ]:
            result = jc.price_with_error(
                model, strike, maturity, **market, contract=contract, tol=1e-5
            )
            verdicts.append(bool(result.converged))
            allowed = max(result.error, 1e-5 * scale(strike, maturity, **market))
            assert abs(result.value - expected) <= allowed, (model, contract)
    assert np.mean(verdicts) >= 0.95


@slow
@pytest.mark.filterwarnings("ignore::jaxcos.AccuracyWarning")
def test_a_sweep_agrees_with_the_fourier_recursion():
    rng, verdicts, second_verdicts = np.random.default_rng(0), [], []
    for case in range(24):
        model, maturity, spread = like_a_fit(rng)
        strike, lower, upper = 100 * np.exp(spread * rng.uniform([-0.5, -1.5, 0.6], [1, -0.6, 1.5]))
        contracts = jc.Bermudan(4), jc.Barrier(6, lower), jc.American(), jc.Barrier(6, lower, upper)
        terms = MARKET | {"call": case % 4 == 3, "contract": contracts[case % 4], "tol": 1e-5}
        ours, second = (
            jc.price_with_error(each, strike, maturity, **terms)
            for each in (model, WithJumps(model, Opaque(jc.Black(0.0))))
        )
        allowed = max(ours.error, 1e-5 * scale(strike, maturity, **MARKET))
        assert abs(ours.value - second.value) <= allowed + second.error, (model, terms)
        verdicts.append(bool(ours.converged))
        second_verdicts.append(bool(second.converged))
    assert np.mean(verdicts) >= 0.95 and np.mean(second_verdicts) >= 0.5


@slow
@pytest.mark.parametrize("jumps", [BATES.heston_and_jumps()[1], KOU], ids=["Merton", "Kou"])
@pytest.mark.parametrize("contract", [jc.Bermudan(4), jc.Barrier(4, 85, 125, rebate=2)], ids=repr)
def test_jumps_agree_with_the_fourier_recursion(jumps, contract):
    terms = MARKET | {"call": np.array([False, True]), "contract": contract}
    ours, second = (
        jc.price_with_error(WithJumps(BATES.heston_and_jumps()[0], part), 105.0, 1.0, **terms)
        for part in (jumps, Opaque(jumps))
    )
    assert np.all(np.abs(ours.value - second.value) <= ours.error + second.error)


@pytest.mark.parametrize("start", [0.2, 0.4, 1.0, 1.5], ids="a piece from {}".format)
def test_pieces_without_vol_of_variance_agree_with_quadrature(start):
    model = jc.PiecewiseHeston(0.04, [0.0, start], [1.0, 3.0], [0.04, 0.12], 0.0, 0.0)

    def variance(time):
        later = np.maximum(time - start, 0)
        return 0.04 * time + 0.08 * (later + np.expm1(-3 * later) / 3)

    dates, density = np.array([0.4, 0.7, 1.0]), normal_steps(variance)
    barrier = jc.Barrier(dates, 85.0, 130.0)
    for contract, expected in [
        (jc.Bermudan(dates), bermudan_value(density, dates, 105.0, MARKET, False)),
        (barrier, barrier_value(density, barrier, 105.0, 1.0, MARKET, False)),
    ]:
        result = jc.price_with_error(model, 105.0, 1.0, **MARKET, call=False, contract=contract)
        assert result.converged and abs(result.value - expected) <= result.error


@slow
def test_pieces_give_the_european_and_its_greeks_where_exercise_never_pays():
    model = PIECEWISE.replace(start_times=[0.0, 0.5])  # The second piece starts on a date.
    terms = {"spot": 100.0, "rate": 0.04}
    found = jc.greeks(model, 105.0, 1.0, **terms, contract=jc.Bermudan(4))
    expected = jc.greeks(model, 105.0, 1.0, **terms)
    assert abs(found.price - expected.price) <= 1e-4
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=2e-3, atol=1e-4)


def american_put(model, strike=100.0, time=0.0, **changes):
    terms = MARKET | {"call": False, "contract": jc.American(), "tol": 3e-6} | changes
    return jc.price(model, strike, 1.0 - time, **terms)


@slow
def test_american_greeks_match_differences_and_are_exact_beyond_the_boundary():
    found = jc.greeks(SPY, [100.0, 130.0], 1.0, **MARKET, call=False, contract=jc.American())
    expected = {
        "delta": slope(lambda x: american_put(SPY, spot=100 + x), 0.5),
        "theta": slope(lambda x: american_put(SPY, time=x), 0.03),
        "rho": slope(lambda x: american_put(SPY, rate=0.05 + x), 0.005),
        "vega": slope(lambda x: american_put(SPY.shift_vol(x)), 0.01),
    }
    for name, value in expected.items():
        held, exercised = np.asarray(getattr(found, name))
        assert_allclose(held, value, rtol=2e-3, err_msg=name)
        assert exercised == (-1 if name == "delta" else 0)


@slow
def test_an_americans_second_derivative_includes_the_move_of_its_boundary():
    def price(rate):
        return american_put(SPX, 110.0, rate=rate)

    expected = (price(0.06) - 2 * price(0.05) + price(0.04)) / 0.01**2
    assert_allclose(jax.jacfwd(jax.jacfwd(price))(0.05), expected, rtol=0.25)


@slow
def test_greeks_that_do_not_settle_warn_although_the_price_does():
    """All of this put's time value lies within 0.03% of the strike."""
    model = jc.Merton(0.01, 0.0, 0.0, 0.1)
    terms = {"spot": 100.0, "rate": 0.2, "dividend": 0.01, "call": False, "contract": jc.American()}
    assert jc.price_with_error(model, 100.0, 1.0, **terms).converged
    with pytest.warns(jc.AccuracyWarning, match="Greeks"):
        jc.greeks(model, 100.0, 1.0, **terms)


@slow
def test_unlike_models_side_by_side_have_their_own_prices_and_gradients():
    def price(sigma):
        contract = jc.Barrier(4, 80.0)
        model = SPX.replace(sigma=sigma)
        return jc.price(model, 100.0, 1.0, **MARKET, call=False, contract=contract, tol=1e-5)

    sigmas = np.array([0.3, 3.0, 0.8, -1.0, 1.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(sigmas)
    is_valid = sigmas > 0
    assert np.isnan(values[3]) and np.isnan(slopes[3])
    assert_allclose(values[is_valid], [price(sigma) for sigma in sigmas[is_valid]], rtol=1e-9)
    expected = [slope(lambda x, sigma=sigma: price(sigma + x), 0.05) for sigma in sigmas[is_valid]]
    assert_allclose(slopes[is_valid], expected, rtol=5e-3)


@slow
@pytest.mark.parametrize("contract", [jc.American(), jc.Bermudan(4)], ids=repr)
def test_at_rates_of_zero_the_greeks_are_the_europeans(contract):
    option, terms = (SPY, np.array([100.0, 150.0, 300.0]), 0.25), {"spot": 100.0, "call": False}
    found, expected = jc.greeks(*option, **terms, contract=contract), jc.greeks(*option, **terms)
    for name in "delta", "theta", "vega":
        assert_allclose(getattr(found, name), getattr(expected, name), 3e-3, 1e-3, err_msg=name)
    # Without time value the price has a kink at a rate of 0, and rho may be that of either side.
    assert_allclose(found.rho[:2], expected.rho[:2], rtol=3e-3)
    assert expected.rho[2] - 1e-3 <= found.rho[2] <= 0


@slow
@pytest.mark.parametrize(
    ("model", "maturity", "contract"),
    [
        (jc.Heston(0.09, 0.3, 0.09, 1.0, -0.8), 20.0, jc.Barrier(4, lower=1e-6)),
        (jc.Heston(1e-4, 1.0, 1e-4, 0.01, 0.0), 1.0, jc.Barrier(12, upper=104.0)),
        (jc.Bates(0.04, 1.5, 0.05, 0.6, -0.7, 200.0, 0.0, 0.02), 3.0, jc.Bermudan(4)),
    ],
    ids=["a far barrier that is reached", "a strong drift", "very frequent jumps"],
)
def test_what_is_hard_for_finite_differences_still_converges(model, maturity, contract):
    heston, jumps = model.heston_and_jumps()
    ours, second = (
        jc.price_with_error(each, 105.0, maturity, **MARKET, call=False, contract=contract)
        for each in (model, WithJumps(heston, Opaque(jumps or jc.Black(0.0))))
    )
    assert ours.converged and abs(ours.value - second.value) <= ours.error + second.error


@slow
def test_very_frequent_jumps_as_fitted_to_spy_have_a_stable_gradient():
    model = jc.Bates(0.00485, 2.114, 0.0389, 0.996, -0.95, 120.3, 0.00483, 0.00589)

    def call(sigma, contract):  # It is never exercised, since there are no dividends.
        terms = {"spot": 100.0, "rate": 0.05, "contract": contract, "tol": 1e-4}
        return jc.price(model.replace(sigma=sigma), 100.0, 2.0, **terms)

    found, expected = (
        jax.value_and_grad(call)(0.996, contract) for contract in (jc.American(), jc.European())
    )
    assert_allclose(found, expected, rtol=0, atol=1e-2)
