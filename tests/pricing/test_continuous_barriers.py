"""Barriers that are watched at all times, against formulas and as the limit of more dates."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from tests.barrier_peers import black_knock_out, kou_one_touch
from tests.pricing.test_path_derivatives import barrier_price, differences, slope
from tests.pricing.test_paths import BATES, BLACK, MARKET, MERTON, random_market, scale

KOU = jc.Kou(0.18, 3.0, 0.3, 20.0, 12.0)
SPY = jc.Heston(0.01278, 1.362, 0.04627, 0.6256, -0.6362)
PIECEWISE = jc.PiecewiseHeston(0.03, [0, 0.3], [5.0, 1.5], 0.05, [1.4, 0.7], [-0.5, -0.7])
slow = pytest.mark.slow


@pytest.mark.parametrize("seed", range(40))
def test_black_agrees_with_the_method_of_images(seed):
    rng = np.random.default_rng(seed)
    sigma, maturity = np.exp(rng.uniform(np.log([0.08, 1 / 52]), np.log([0.8, 5])))
    spread, market = sigma * np.sqrt(maturity), random_market(rng)
    lower, upper = 100 * np.exp(spread * np.array([-1, 1]) * rng.uniform(0.02, 2, 2))
    levels = [(lower, None), (None, upper), (lower, upper)][seed % 3]
    # Some strikes are at or beyond a level.
    strike, call = rng.choice([100 * np.exp(spread * rng.normal()), lower, upper]), bool(seed % 2)
    contract = jc.Barrier(None, *levels)
    result = jc.price_with_error(
        jc.Black(sigma), strike, maturity, **market, call=call, contract=contract
    )
    rates = market["rate"], market["dividend"]
    expected = black_knock_out(100, strike, maturity, *rates, sigma, *levels, call)
    assert result.converged
    assert abs(result.value - expected) <= 1e-8 * scale(strike, maturity, **market)


@pytest.mark.parametrize(("upper", "maturity"), [(101.0, 0.1), (115.0, 1.0), (150.0, 3.0)])
def test_a_rebate_under_kou_is_paid_at_the_first_passage(upper, maturity):
    # The call's strike is beyond the level, so the rebate is all that it pays.
    contract = jc.Barrier(upper=upper, rebate=10.0)
    result = jc.price_with_error(KOU, 160.0, maturity, **MARKET, contract=contract)
    expected = 10 * kou_one_touch(KOU, 100.0, upper, maturity, 0.05, 0.02)
    assert result.converged and abs(result.value - expected) <= result.error


@pytest.mark.parametrize(
    "model",
    [
        SPY.replace(rho=0.0),
        jc.Heston(0.5332, 3.767, 0.1502, 3.402, 0.0),
        pytest.param(PIECEWISE.replace(rho=0.0), marks=slow),
    ],
    ids=["SPY", "March 2020", "piecewise"],
)
def test_without_correlation_or_drift_a_knock_in_is_a_reflected_european(model):
    """This is the put–call symmetry of Carr, Ellis and Gupta (1998)."""
    market, level, strikes = {"spot": 100.0, "rate": 0.03, "dividend": 0.03}, 90.0, np.r_[90, 105.0]
    contract = jc.Barrier(lower=level, knock_in=True)
    result = jc.price_with_error(model, strikes, 1.0, **market, contract=contract)
    expected = strikes / level * jc.price(model, level**2 / strikes, 1.0, **market, call=False)
    assert np.all(result.converged) and np.all(np.abs(result.value - expected) <= result.error)


@pytest.mark.parametrize(
    "model",
    [MERTON, *(pytest.param(model, marks=slow) for model in (KOU, SPY, BATES, PIECEWISE))],
    ids=lambda model: type(model).__name__,
)
def test_more_dates_tend_to_it_and_in_and_out_make_a_european(model):
    def put(dates, **terms):
        contract = jc.Barrier(dates, 85.0, 125.0, **terms)
        tol = 1e-7 if model.independent_increments else 1e-5
        return jc.price(model, 105.0, 0.5, **MARKET, call=False, contract=contract, tol=tol)

    counts, continuous = np.array([16, 64, 256]), put(None, rebate=1.0)
    discrete = np.array([put(int(count), rebate=1.0) for count in counts])
    assert np.all(np.diff(np.abs(discrete - continuous)) < 0)
    # The difference is a series in the square root of the step.
    limit = np.polyfit(counts**-0.5, discrete, 2)[-1]
    assert abs(limit - continuous) < 0.05 * abs(discrete[-1] - continuous)
    european = jc.price(model, 105.0, 0.5, **MARKET, call=False)
    assert_allclose(put(None) + put(None, knock_in=True), european, rtol=0, atol=2e-3)


def test_a_spot_at_or_beyond_a_level_has_reached_it():
    spot = np.array([70.0, 80.0, 130.0, 150.0])
    terms = {"spot": spot, "rate": 0.05, "call": False}
    out, came = (jc.Barrier(None, 80.0, 130.0, knock_in, 2.0) for knock_in in (False, True))
    assert_array_equal(jc.price(BLACK, 100.0, 1.0, **terms, contract=out), 2)
    european = jc.price(BLACK, 100.0, 1.0, **terms)
    assert_allclose(jc.price(BLACK, 100.0, 1.0, **terms, contract=came), european, atol=1e-8)


def test_levels_that_are_never_reached_leave_a_european():
    contract = jc.Barrier(lower=[0.0, 1e-30, 0.0], upper=[np.inf, 1e30, 1e4])
    result = jc.price_with_error(BLACK, 100.0, 1.0, **MARKET, contract=contract)
    assert np.all(np.abs(result.value - jc.price(BLACK, 100.0, 1.0, **MARKET)) <= result.error)


def test_a_far_level_counts_if_a_huge_variance_reaches_it():
    terms = {"spot": 100.0, "call": False, "contract": jc.Barrier(lower=1e-4), "tol": 1e-4}
    expected = black_knock_out(100, 100, 10, 0, 0, 1, 1e-4, None, False)
    assert abs(jc.price(jc.Black(1.0), 100.0, 10.0, **terms) - expected) <= 1e-2


@slow
def test_greeks_agree_with_the_formula_up_to_the_level():
    spots = np.array([80.01, 81.0, 100.0, 125.0])
    contract = jc.Barrier(lower=80.0, upper=130.0)
    found = jc.greeks(BLACK, 100.0, 1.0, **MARKET | {"spot": spots}, contract=contract)

    def price(spot=0.0, time=0.0, rate=0.0, vol=0.0):
        numbers = 100.0, 1 - time, 0.05 + rate, 0.02, 0.25 + vol, 80.0, 130.0, True
        return [black_knock_out(each + spot, *numbers) for each in spots]

    expected = {
        "delta": slope(lambda x: price(spot=x)),
        "gamma": slope(lambda x: slope(lambda y: price(spot=x + y), 0.01), 0.01),
        "theta": slope(lambda x: price(time=x)),
        "rho": slope(lambda x: price(rate=x)),
        "vega": slope(lambda x: price(vol=x)),
        "volga": slope(lambda x: slope(lambda y: price(vol=x + y), 3e-3), 3e-3),
    }
    for name, value in expected.items():
        assert_allclose(
            getattr(found, name), value, rtol=0, atol=1e-5 * np.abs(value).max(), err_msg=name
        )


@slow
@pytest.mark.parametrize("model", [MERTON, KOU], ids=["Merton", "Kou"])
def test_gradients_by_every_number_match_differences(model):
    point = model, 105.0, 1.0, MARKET, jc.Barrier(None, 80.0, 130.0, rebate=1.5)
    found = jax.tree.leaves(jax.grad(barrier_price)(point))
    assert_allclose(found, differences(barrier_price, point, 5e-3), rtol=2e-4, atol=2e-5)


@pytest.mark.parametrize("model", [jc.NIG(15, -5, 0.5), jc.VarianceGamma(0.2, -0.1, 0.2)], ids=repr)
def test_a_model_of_pure_jumps_refuses_by_name(model):
    name = type(model).__name__
    with pytest.raises(ValueError, match=f"Without dates, Barrier .* not offered under {name}"):
        jc.price(model, 100.0, 1.0, **MARKET, contract=jc.Barrier(lower=80.0))
