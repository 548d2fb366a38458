"""Greeks and JAX's transforms of the path contracts, against differences of concrete prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from tests.pricing.test_paths import RisingVol

BLACK, HESTON = jc.Black(0.25), jc.Heston(0.04, 2.0, 0.05, 0.5, -0.6)
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
DATES = np.array([0.4, 0.7, 1.0])
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def strict_types():
    with jax.numpy_dtype_promotion("strict"):
        yield


def slope(function, h=1e-3):
    far, near = (np.asarray(function(x)) - np.asarray(function(-x)) for x in (2 * h, h))
    return (8 * near - far) / (12 * h)


def differences(function, point, h=1e-4):
    leaves, tree = jax.tree.flatten(point)

    def moved(index, step):
        changed = [x * (1 + step * (i == index)) for i, x in enumerate(leaves)]
        return function(jax.tree.unflatten(tree, changed))

    return [slope(lambda x, i=i: moved(i, x), h) / leaf for i, leaf in enumerate(leaves)]


def barrier(dates, knock_in=False):
    return jc.Barrier(dates, 80.0, 130.0, knock_in, rebate=1.5)


@pytest.mark.parametrize(
    ("model", "make", "rtol"),
    [
        (BLACK, barrier, 1e-5),
        pytest.param(BLACK, lambda dates: barrier(dates, True), 1e-5, marks=slow),
        pytest.param(BLACK, jc.Bermudan, 1e-5, marks=slow),
        pytest.param(RisingVol(0.2), jc.Bermudan, 1e-5, marks=slow),
        pytest.param(HESTON, lambda dates: jc.Barrier(dates, 80.0), 1e-3, marks=slow),
    ],
)
def test_greeks_match_differences(model, make, rtol, caplog):
    call, method = np.array([False, True]), None if model is HESTON else jc.AdaptiveCOS(1e-10)
    found = jc.greeks(model, 105.0, 1.0, **MARKET, call=call, contract=make(DATES))

    def price(model=model, spot=0.0, rate=0.0, time=0.0, vol=None):
        market = MARKET | {"spot": 100 + spot, "rate": 0.05 + rate, "call": call}
        terms = {"contract": make(DATES - time), "method": method}
        model = model if vol is None else model.shift_vol(vol)
        return jc.price(model, 105.0, 1.0 - time, **market, **terms)

    expected = {
        "price": price(),
        "delta": slope(lambda x: price(spot=x), 0.1),
        "gamma": slope(lambda x: slope(lambda y: price(spot=x + y), 0.2), 0.2),
        "theta": slope(lambda x: price(time=x)),
        "rho": slope(lambda x: price(rate=x)),
    }
    if found.vega is not None:
        expected["vega"] = slope(lambda x: price(vol=x))
        expected["vanna"] = slope(lambda x: slope(lambda y: price(spot=x, vol=y), 3e-3), 0.2)
        expected["volga"] = slope(lambda x: slope(lambda y: price(vol=x + y), 2e-3), 2e-3)
    for name, value in expected.items():
        assert_allclose(getattr(found, name), value, rtol=rtol, atol=rtol / 10, err_msg=name)
    by_parameter = differences(price, model, 3e-3)
    assert_allclose(jax.tree.leaves(found.parameters), by_parameter, rtol=rtol, atol=rtol)

    with jax.log_compiles():
        jc.greeks(model, [95.0, 100.0], 1.0, **MARKET, contract=make(np.arange(1, 6) / 5))
    assert not caplog.records


@slow
def test_american_greeks_are_smooth_up_to_the_boundary_and_exact_beyond_it():
    spot = np.linspace(66, 110, 89)
    put = {"spot": spot, "rate": 0.05, "call": False, "contract": jc.American()}
    found = jc.greeks(jc.Merton(0.25, 0.0, 0.0, 0.1), 100.0, 1.0, **put)
    exact = jc.greeks(BLACK, 100.0, 1.0, **put, method=jc.AdaptiveCOS(1e-8))
    beyond = np.asarray(exact.price) == 100 - spot
    assert 5 < beyond.sum() < 40
    for name, atol in {
        "delta": 1e-3,
        "gamma": 5e-4,
        "theta": 0.01,
        "vega": 0.1,
        "rho": 0.1,
    }.items():
        ours, theirs = np.asarray(getattr(found, name)), np.asarray(getattr(exact, name))
        assert_allclose(ours, theirs, atol=atol, err_msg=name)
        assert_array_equal(ours[beyond], -1 if name == "delta" else 0)


def barrier_price(point):
    model, strike, maturity, market, terms = point
    return jc.price(model, strike, maturity, **market, call=False, contract=terms)


@slow
@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_gradients_by_every_number_match_differences(transform):
    point = BLACK, 105.0, 1.0, MARKET, barrier(6)
    found = jax.tree.leaves(transform(barrier_price)(point))
    assert_allclose(found, differences(barrier_price, point, 1e-3), rtol=1e-5, atol=1e-7)


@slow
@pytest.mark.parametrize("contract", [barrier(4), jc.Bermudan(4)], ids=repr)
def test_gradients_under_heston_match_differences(contract):
    point = HESTON, 100.0, 0.5, MARKET, contract
    found = jax.tree.leaves(jax.grad(barrier_price)(point))
    assert_allclose(found, differences(barrier_price, point, 1e-2), rtol=2e-3, atol=1e-4)


@slow
def test_an_american_gradient_matches_differences():
    point = jc.Kou(0.2, 1.0, 0.3, 20.0, 10.0), 100.0, 0.5, MARKET, jc.American()
    found = jax.tree.leaves(jax.grad(barrier_price)(point))
    assert_allclose(found, differences(barrier_price, point, 1e-2), rtol=1e-3, atol=1e-4)


@slow
def test_second_derivatives_by_the_dates_match_differences():
    def price(shift):
        return barrier_price((BLACK, 110.0, 1.0, MARKET, jc.Bermudan(DATES * (1 - shift))))

    expected = slope(lambda x: slope(lambda y: price(0.1 + x + y), 3e-3), 3e-3)
    assert_allclose(jax.jacfwd(jax.jacfwd(price))(0.1), expected, rtol=1e-4)


@slow
def test_vmap_scan_and_grad_compose():
    def price(sigma):
        return barrier_price((jc.Black(sigma), 105.0, 1.0, MARKET, jc.Barrier(4, 80.0)))

    sigmas = np.array([0.1, 0.25, 0.6])
    vegas = [slope(lambda x, sigma=sigma: price(sigma + x)) for sigma in sigmas]
    values, slopes = jax.vmap(jax.value_and_grad(price))(sigmas)
    assert_allclose(values, [price(sigma) for sigma in sigmas], rtol=1e-9)
    assert_allclose(slopes, vegas, rtol=1e-5)
    assert_allclose(jax.grad(lambda x: lax.map(price, x).sum())(sigmas), vegas, rtol=1e-5)


@slow
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (BLACK, barrier(DATES, True)),
        (jc.Merton(0.2, 0.5, -0.1, 0.1), jc.American()),
        (HESTON, jc.Barrier(4, 80.0)),
    ],
)
def test_jit_agrees_with_a_concrete_call_and_masks_what_is_invalid(model, contract):
    def priced(model, strike, maturity, contract):
        terms = MARKET | {"call": np.array([True, False, False]), "contract": contract}
        return jc.price_with_error(model, strike, maturity, **terms)

    strikes, maturity = np.array([95.0, 100.0, 105.0]), np.array([[1.0], [1.5]])
    compiled, expected = jax.jit(priced), priced(model, strikes, maturity, contract)
    found = compiled(model, strikes, maturity, contract)
    assert np.all(found.converged)
    assert np.all(np.abs(found.value - expected.value) <= expected.error / 10)
    bad = compiled(model, strikes * np.array([1, -1, 1]), maturity, contract)
    assert_array_equal(np.isnan(bad.value), [[False, True, False]] * 2)
    assert_array_equal(bad.converged, ~np.isnan(bad.value))
    bad = compiled(model.replace(sigma=-0.2), strikes, maturity, contract)
    assert np.isnan(bad.value).all() and not np.any(bad.converged)
    if np.ndim(getattr(contract, "dates", None)):
        reversed_dates = jax.tree.map(jnp.flip, contract)
        assert np.isnan(compiled(model, strikes, maturity, reversed_dates).value).all()


@slow
def test_greeks_compile_too():
    def greeks(model):
        return jc.greeks(model, 105.0, 1.0, **MARKET, call=False, contract=jc.Barrier(4, 80.0))

    assert_allclose(*map(jax.tree.leaves, (jax.jit(greeks)(BLACK), greeks(BLACK))), rtol=1e-7)


@slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
@pytest.mark.parametrize("contract", [jc.Barrier(12, 90.0), barrier(12, True)], ids=["out", "in"])
def test_float32_works_to_its_own_tolerance(contract):
    def priced(model):
        return jc.price_with_error(model, 105.0, 1.0, **MARKET, contract=contract)

    exact = [float(priced(model).value) for model in (BLACK, HESTON)]
    with jax.enable_x64(False):
        results = priced(BLACK), priced(HESTON), jax.jit(priced)(BLACK)
    for result, value in zip(results, [*exact, exact[0]], strict=True):
        assert result.value.dtype == np.float32 and result.converged
        assert abs(float(result.value) - value) <= float(result.error)
