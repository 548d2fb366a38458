"""Greeks of geometric Asians and forward starts, and their prices under JAX's transforms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.engine.test_concrete import programs_lowered

BLACK, HESTON = jc.Black(0.25), jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
PIECEWISE = jc.PiecewiseHeston(0.04, [0, 0.45], [2, 1], [0.05, 0.08], 0.5, [-0.7, -0.3])
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
TIGHT = jc.AdaptiveCOS(1e-12)
SEASONED, RESET = jc.Asian([0.2, 0.5, 0.9], True, [95, 108]), jc.ForwardStart(0.4)
slow = pytest.mark.slow


def slope(function, step):
    """At 0, by differences of the fourth order."""
    near, far = (np.asarray(function(h)) - np.asarray(function(-h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def strike_of(contract):
    return 1.03 if isinstance(contract, jc.ForwardStart) else 103.0


def after(time, contract):
    """The contract once `time` has passed, if it matures in a year."""
    if isinstance(contract, jc.ForwardStart):
        return jc.ForwardStart(contract.reset and contract.reset - time)
    dates = contract.dates
    dates = dates if np.ndim(dates) else np.arange(1, dates + 1) / dates
    return jc.Asian(np.where(dates > 0, dates - time, 0), contract.geometric, contract.past)


ASIANS = [SEASONED, jc.Asian(5, True), jc.Asian([0, 0.6, 1], True), jc.Asian((), True, [110, 99])]


@pytest.mark.parametrize(
    ("model", "contracts"),
    [
        (BLACK, [*ASIANS, RESET, jc.ForwardStart(0)]),
        pytest.param(HESTON, [*ASIANS, RESET, jc.ForwardStart(0)], marks=slow),
        pytest.param(jc.NIG(15, -5, 0.5), [SEASONED, RESET], marks=slow),
        pytest.param(PIECEWISE, [SEASONED], marks=slow),
    ],
)
def test_greeks_match_differences(model, contracts):
    for contract in contracts:
        check_greeks(model, contract)


def check_greeks(model, contract, method=TIGHT):
    terms = {"call": np.array([True, False]), "method": method}

    def price(model=model, time=0.0, spot=0.0, rate=0.0, vol=0.0):
        market = MARKET | {"spot": 100 + spot, "rate": 0.05 + rate}
        model = model.shift_vol(vol) if vol else model
        later = after(time, contract)
        return jc.price(model, strike_of(contract), 1 - time, **market, **terms, contract=later)

    def by(name, function=price):
        step = 0.2 if name == "spot" else 1e-3
        return lambda **fixed: slope(
            lambda h: function(**fixed | {name: fixed.get(name, 0) + h}), step
        )

    found = jc.greeks(model, strike_of(contract), 1.0, **MARKET, **terms, contract=contract)
    expected = {"price": price, "delta": by("spot"), "gamma": by("spot", by("spot"))}
    expected |= {"theta": by("time"), "rho": by("rate")}
    if model.shift_vol(0.0) is None:
        assert found.vega is found.vanna is found.volga is None
    else:
        expected |= {"vega": by("vol"), "vanna": by("spot", by("vol"))}
        expected |= {"volga": by("vol", by("vol"))}
    for name, function in expected.items():
        assert_allclose(getattr(found, name), function(), rtol=1e-5, atol=1e-7, err_msg=name)

    assert type(found.parameters) is type(model)
    for name in set(vars(model)) - set(model.constants):
        value = getattr(model, name)
        way = np.arange(1.0, np.size(value) + 1).reshape(np.shape(value))

        def moved(h, name=name, value=value, way=way):
            return price(model.replace(**{name: value + h * way}))

        along = np.tensordot(getattr(found.parameters, name), way, way.ndim)
        assert_allclose(along, slope(moved, 1e-4), rtol=1e-5, atol=1e-7, err_msg=name)


def test_greeks_of_other_dates_compile_nothing():
    jc.greeks(BLACK, 100.0, 1.0, **MARKET, contract=SEASONED)
    with programs_lowered() as lowered:
        found = jc.greeks(BLACK, [90, 99], [[1], [2], [3]], **MARKET, contract=jc.Asian(52, True))
    assert not lowered and found.parameters.sigma.shape == (3, 2)
    assert_allclose(found.parameters.sigma, found.vega)


def price_of(model, contract, strike, maturity, market, method=TIGHT):
    return jc.price(model, strike, maturity, **market, contract=contract, method=method)


def check_gradient(model, contract):
    """By the model, the contract's terms, the strike, the maturity and the market."""
    arguments = (model, contract, strike_of(contract), 1.0, MARKET)
    point, unravel = ravel_pytree(arguments)
    found, point = ravel_pytree(jax.grad(lambda x: price_of(*x))(arguments))[0], np.asarray(point)
    for way, entry in zip(np.diag(point), found * point, strict=True):
        expected = slope(lambda h, way=way: price_of(*unravel(point + h * way)), 1e-3)
        assert_allclose(entry, expected, rtol=1e-6, atol=1e-7)


@slow
@pytest.mark.parametrize("contract", [SEASONED, RESET])
def test_gradient_by_everything_matches_differences(contract):
    def gradient(arguments):
        return jax.grad(lambda x: price_of(*x))(arguments)

    arguments = (HESTON, contract, strike_of(contract), 1.0, MARKET)
    check_gradient(HESTON, contract)

    # Reverse mode through the mean's own loop must agree with forward mode at each limit.
    for limit in {"sigma": 0.0}, {"kappa": 0.0, "sigma": 0.0}, {"kappa": 0.0}, {"v0": 0.0}:
        model = HESTON.replace(**limit)
        greeks = jc.greeks(model, *arguments[2:4], **MARKET, contract=contract, method=TIGHT)
        by_model = gradient((model, *arguments[1:]))[0]
        assert_allclose(*map(jax.tree.leaves, (by_model, greeks.parameters)), rtol=1e-6, atol=1e-7)


@slow
@pytest.mark.parametrize("contract", [jc.Asian(4, True, [95]), SEASONED, RESET])
def test_second_derivatives_through_a_loop_and_greeks_under_jit(contract):
    strikes = strike_of(contract) * np.array([0.9, 1.1])

    def book(x):
        market = MARKET | {"spot": x[0]}
        return jax.lax.map(lambda k: price_of(jc.Black(x[1]), contract, k, 1.0, market), strikes)

    def greeks(strike, contract):
        return jc.greeks(BLACK, strike, 1.0, **MARKET, contract=contract, method=TIGHT)

    expected = greeks(strikes, contract)
    curvatures = np.array([[expected.gamma, expected.vanna], [expected.vanna, expected.volga]])
    hessian = jax.jit(jax.hessian(lambda x: book(x).sum()))(jnp.array([100, 0.25]))
    assert_allclose(hessian, curvatures.sum(axis=2), rtol=1e-6, atol=1e-9)
    # Listed dates are held in one way if they are known, and in another if they are traced.
    traced = (
        jax.jit(greeks)
        if contract is SEASONED
        else lambda k, c: jax.jit(partial(greeks, contract=c))(k)
    )
    found = traced(strikes, contract)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-7, atol=1e-9)


@slow
def test_traced_terms_that_are_invalid_give_nan():
    def priced(contract, strike):
        return jc.price_with_error(BLACK, strike, 1.0, **MARKET, contract=contract)

    dates = jnp.array(
        [[0.2, 0.5, 0.9], [0.5, 0.2, 0.9], [0.2, 0.5, 1.1], [-1, 0.5, 1], [0, 0.5, 1]]
    )
    past = jnp.array([[95.0, 108.0]] * 4 + [[95.0, -1.0]])
    asians = jax.vmap(lambda d, p: priced(jc.Asian(d, True, p), 103.0))(dates, past)
    resets = jnp.array([0.4, 1.1, -0.1, np.nan, np.inf])
    starts = jax.vmap(lambda reset: priced(jc.ForwardStart(reset), 1.03))(resets)
    for found, contract in (asians, SEASONED), (starts, RESET):
        assert found.converged.tolist() == [True] + [False] * 4
        assert np.isnan(found.value[1:]).all() and np.isnan(found.error[1:]).all()
        assert_allclose(found.value[0], priced(contract, strike_of(contract)).value, atol=1e-7)


@slow
@pytest.mark.parametrize("contract", [jc.Asian(3, True, [95]), RESET])
def test_an_invalid_option_leaves_the_gradient_of_the_others_alone(contract):
    def first(shared, spot, maturity, strike):
        model, contract, dividend = shared
        market = {"spot": spot, "dividend": dividend}
        return price_of(model, contract, strike, maturity, market, None)[0]

    gradient, shared = jax.jit(jax.grad(first)), (BLACK, contract, 0.02)
    sound = np.array([[100.0], [1.0], [strike_of(contract)]]).repeat(4, axis=1)
    spoilt = np.where(np.eye(3, 4, 1), np.nan, sound)
    expected, found = (ravel_pytree(gradient(shared, *x))[0] for x in (sound, spoilt))
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@slow
@pytest.mark.parametrize("contract", [jc.Asian(252, True, [95]), RESET])
def test_float32(contract):
    strikes = strike_of(contract) * np.array([0.8, 1.0, 1.2])
    expected = np.asarray(price_of(HESTON, contract, strikes, 1.0, MARKET))
    with jax.enable_x64(False):
        terms = {"contract": contract, "method": jc.AdaptiveCOS(1e-5)}
        found = jc.price_with_error(HESTON, strikes, 1.0, **MARKET, **terms)
        assert found.value.dtype == np.float32 and found.converged.all()
        assert (np.abs(np.asarray(found.value) - expected) <= np.asarray(found.error)).all()
