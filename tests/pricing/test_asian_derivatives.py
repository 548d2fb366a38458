"""Greeks of arithmetic Asians, and their prices under JAX's transforms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.engine.test_concrete import programs_lowered
from tests.pricing.test_reduced_derivatives import (
    BLACK,
    HESTON,
    MARKET,
    check_gradient,
    check_greeks,
    price_of,
)

SEASONED = jc.Asian([0.2, 0.5, 0.9], past=[95, 108])
pytestmark = pytest.mark.slow


def test_greeks_match_differences_and_other_dates_compile_nothing():
    check_greeks(BLACK, SEASONED)
    with programs_lowered() as lowered:
        contract = jc.Asian([0.1, 0.3, 0.5, 0.8])
        found = jc.greeks(jc.Black(0.4), [90, 99], [[1], [2], [3]], **MARKET, contract=contract)
    assert not lowered and found.parameters.sigma.shape == (3, 2)
    covered = jc.Asian([0.2, 0.5, 0.9], past=[500])
    for contract in jc.Asian([0, 0.6, 1]), jc.Asian((), past=[110, 99]), covered:
        check_greeks(BLACK, contract)


def test_greeks_under_a_variance_match_differences():
    check_greeks(HESTON.replace(sigma=0.3), jc.Asian(4), jc.AdaptiveCOS(1e-7))


def test_gradient_by_everything_matches_differences():
    check_gradient(BLACK, SEASONED)


def test_the_derivative_by_a_jump_intensity_of_0_sees_the_jumps():
    def price(intensity):
        return price_of(jc.Merton(0.1, intensity, -0.4, 0.3), jc.Asian(4), 103.0, 1.0, MARKET)

    expected = np.dot([-3, 4, -1], [price(x) for x in (0, 1e-4, 2e-4)]) / 2e-4
    assert_allclose(jax.jacfwd(price)(0.0), expected, rtol=1e-5)


def test_traced_terms_that_are_invalid_give_nan():
    def priced(dates, past):
        contract = jc.Asian(dates, False, past)
        return jc.price_with_error(BLACK, 103.0, 1.0, **MARKET, contract=contract)

    dates = np.array([[0.2, 0.5, 0.9], [0.5, 0.2, 0.9], [0.2, 0.5, 1.1], [-1, 0.5, 1], [0, 0.5, 1]])
    past = np.array([[95.0, 108.0]] * 4 + [[95.0, -1.0]])
    found = jax.vmap(priced)(dates, past)
    assert found.converged.tolist() == [True] + [False] * 4
    assert np.isnan(found.value[1:]).all() and np.isnan(found.error[1:]).all()
    assert_allclose(found.value[0], priced(dates[0], past[0]).value, atol=1e-7)


def test_float32():
    strikes, contract = np.array([80.0, 100, 120]), jc.Asian(252, past=[95])
    expected = np.asarray(price_of(BLACK, contract, strikes, 1.0, MARKET))
    with jax.enable_x64(False):
        terms = {"contract": contract, "method": jc.AdaptiveCOS(1e-5)}
        found = jc.price_with_error(BLACK, strikes, 1.0, **MARKET, **terms)
        assert found.value.dtype == np.float32 and found.converged.all()
        assert (np.abs(np.asarray(found.value) - expected) <= np.asarray(found.error)).all()
