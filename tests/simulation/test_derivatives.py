"""Gradients of means over paths agree with those of `price`, or are refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcos as jc
from tests.simulation.monte_carlo import (
    FLAT,
    HESTON,
    MODELS,
    assert_within_four_errors,
    flat,
    gradients,
    mean_put,
)

KEY = jax.random.key(0)
TIMES = [0.4, 1.0]
MARKET = jc.Market(**FLAT)


def exact_put(point):
    model, market = point
    return jc.price(model, 100.0, 1.0, market=market, call=False)


def assert_gradient_is_right(point, times=TIMES, exact=None):
    estimates = gradients(lambda point, key: mean_put(*point, key, times, 10_000), point)
    exact = flat(jax.grad(exact_put)(point)) if exact is None else exact
    error = assert_within_four_errors(estimates, exact)
    # Agreement within a huge error would show nothing.
    assert (error <= 0.05 * np.abs(exact) + 0.02).all(), (error, exact)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "SPX 2011")) for name in MODELS],
)
def test_by_every_parameter_and_the_market(name):
    assert_gradient_is_right((MODELS[name], MARKET))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SPX 2011", "Merton", "VarianceGamma"])
@pytest.mark.parametrize("is_single", [False, True])
def test_over_weekly_periods(name, is_single):
    exact = flat(jax.grad(exact_put)((MODELS[name], MARKET)))
    with jax.enable_x64(not is_single):
        assert_gradient_is_right((MODELS[name], MARKET), np.arange(1, 53) / 52, exact)


@pytest.mark.slow
@pytest.mark.parametrize("dividend_model", ["escrowed", "spot"])
def test_by_curves_and_dividends(dividend_model):
    def in_market(numbers):
        spot, rates, amounts = numbers
        dividends = [(0.3, amounts[0]), (0.7, amounts[1])]
        market = jc.Market(spot, jc.Curve([0.5, 2.0], rates), 0.01, dividends, dividend_model)
        return jc.Black(0.3), market

    numbers = 100.0, jnp.array([0.05, 0.03]), jnp.array([3.0, 4.0])
    estimates = gradients(lambda x, key: mean_put(*in_market(x), key, TIMES, 10_000), numbers)
    assert_within_four_errors(estimates, flat(jax.grad(lambda x: exact_put(in_market(x)))(numbers)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jc.TwoAssetBlack(0.3, 0.0, 0.5),
        jc.TwoAssetHeston(0.04, 2.0, 0.06, 0.7, 1.2, 0.7, 0.3, -0.7, 0.2),
    ],
    ids=repr,
)
def test_two_assets(model):
    def mean_spread(model, key):
        spot = jc.simulate(model, key, TIMES, 10_000, spot=(100.0, 95.0)).spot[:, -1]
        return jnp.maximum(spot[:, 0] - spot[:, 1] - 4, 0).mean()

    def exact(model):
        return jc.price(model, 4.0, 1.0, spot=(100.0, 95.0), contract=jc.Basket((1, -1)))

    assert_within_four_errors(gradients(mean_spread, model), flat(jax.grad(exact)(model)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SPX 2011", "Merton"])
def test_by_the_time(name):
    def mean_payoff(time, key):
        return mean_put(MODELS[name], MARKET, key, time * jnp.array(TIMES), 10_000)

    exact = jax.grad(lambda t: jc.price(MODELS[name], 100.0, t, **FLAT, call=False))(1.0)
    assert_within_four_errors(gradients(mean_payoff, 1.0), exact)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_sample_itself():
    def value(parameters):
        paths = jc.simulate(jc.Heston(*parameters), KEY, TIMES, 200, spot=1.0, steps=8)
        return (paths.spot + paths.variance).mean()

    point = flat(HESTON)
    differences = [(value(point + h) - value(point - h)) / 2e-7 for h in 1e-7 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(value)(point), differences, rtol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(value)(point), differences, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name"), [(jc.Heston(0.04, 2.0, 0.06, 0.3, -0.6), "v0"), (MODELS["NIG"], "delta")]
)
def test_second_derivative_of_a_smooth_payoff(model, name):
    def mean_root(value, key):
        spot = jc.simulate(model.replace(**{name: value}), key, TIMES, 10_000, spot=1.0).spot
        return jnp.sqrt(spot[:, -1]).mean()

    def exact(value):
        return jnp.exp(model.replace(**{name: value}).log_cf(jnp.array(-0.5j), 1.0).real)

    value = getattr(model, name)
    estimates = gradients(jax.grad(mean_root), value)
    assert_within_four_errors(estimates, jax.grad(jax.grad(exact))(value))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (HESTON.replace(rho=-1.0), "rho"),
        (HESTON.replace(kappa=0.0), "v0, kappa, sigma"),
        (HESTON.replace(theta=0.001), "v0, kappa, theta, sigma"),
        pytest.param(jc.Merton(0.05, 0.0, -0.3, 0.1), "jump_intensity", marks=pytest.mark.slow),
        pytest.param(jc.Merton(0.01, 0.5, -0.3, 0.01), "jump_intensity", marks=pytest.mark.slow),
        pytest.param(
            MODELS["Bates"].replace(jump_vol=0.0), "jump_intensity", marks=pytest.mark.slow
        ),
    ],
    ids=repr,
)
def test_a_derivative_that_no_path_shows_is_refused(model, name):
    with pytest.raises(ValueError, match=f"no derivative by {name} at"):
        jax.grad(mean_put)(model, MARKET, KEY, TIMES, 100)


@pytest.mark.slow
def test_under_jit_a_refused_derivative_is_nan_and_the_others_are_right():
    model = jc.Merton(0.03, 0.5, -0.4, 0.02)
    estimates = gradients(lambda model, key: mean_put(model, MARKET, key, TIMES, 10_000), model)
    assert np.isnan(estimates[:, 1]).all()
    exact = flat(jax.grad(lambda model: exact_put((model, MARKET)))(model))
    assert_within_four_errors(estimates[:, [0, 2, 3]], exact[[0, 2, 3]])


def test_a_derivative_that_few_paths_carry_warns():
    model = jc.Heston(0.04, 0.5, 0.04, 1.0, -0.9)
    with pytest.warns(jc.AccuracyWarning, match="derivatives by v0, kappa, theta, sigma"):
        jax.grad(mean_put)(model, MARKET, KEY, TIMES, 100)


@pytest.mark.slow
def test_a_variance_that_stays_clear_of_zero_needs_no_reversion():
    point = jc.Heston(0.09, 0.0, 0.04, 0.1, -0.5), MARKET
    estimates = gradients(lambda point, key: mean_put(*point, key, TIMES, 10_000), point)
    assert_within_four_errors(estimates, flat(jax.grad(exact_put)(point)))


@pytest.mark.slow
def test_float32_keeps_the_tails_of_a_fitted_daily_variance_gamma():
    model, days = jc.VarianceGamma(0.270685, -0.374539, 0.145019), np.arange(1, 22) / 252
    exact = jax.grad(lambda model: jc.price(model, 100.0, days[-1], **FLAT, call=False))(model)
    with jax.enable_x64(False):
        estimates = gradients(lambda model, key: mean_put(model, MARKET, key, days, 50_000), model)
    assert (assert_within_four_errors(estimates, flat(exact)) < 0.02).all()


@pytest.mark.slow
def test_time_passes_through_today_and_through_a_dividend_on_a_date():
    def at(delay):
        market = jc.Market(100.0, 0.03, 0.0, [(0.5 + delay, 2.0)], "spot")
        return jc.Black(0.2), market, delay + jnp.array([0.0, 0.5, 1.0])

    def mean_payoff(delay, key):
        model, market, times = at(delay)
        return mean_put(model, market, key, times, 10_000)

    def exact(delay):
        model, market, times = at(delay)
        return jc.price(model, 100.0, times[-1], market=market, call=False)

    assert_within_four_errors(gradients(mean_payoff, 0.0), (exact(0.01) - exact(-0.01)) / 0.02)
