"""Mistakes in a user's model or inputs are named, and never priced in silence."""

import datetime
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc


class Faulty(jc.Model):
    """Black with default at the rate `hazard`, if `drift` is 1 and `rate` is 0."""

    sigma: float = 0.2
    drift: float = 1.0
    rate: float = 0.0
    hazard: float = 0.0

    def log_cf(self, u, maturity):
        w = 1j * u
        diffusion = 0.5 * self.sigma**2 * w * (w - self.drift)
        return maturity * (diffusion + self.rate * w + self.hazard * (w - 1))


class Heston1993(jc.Heston):
    def log_cf(self, u, maturity):
        beta = self.kappa - self.rho * self.sigma * 1j * u
        d = jnp.sqrt(beta**2 + self.sigma**2 * u * (u + 1j))
        g, growth = (beta + d) / (beta - d), jnp.exp(d * maturity)
        integral = (beta + d) * maturity - 2 * jnp.log((1 - g * growth) / (1 - g))
        b = (beta + d) * (1 - growth) / (1 - g * growth)
        return (self.kappa * self.theta * integral + self.v0 * b) / self.sigma**2


class Meixner(jc.Model):
    a: float
    b: float
    d: float

    def log_cf(self, u, maturity):
        def psi(u):
            cosh = jnp.cosh((self.a * u - 1j * self.b) / 2)
            return 2 * self.d * maturity * (jnp.log(jnp.cos(self.b / 2)) - jnp.log(cosh))

        return psi(u) - 1j * u * psi(-1j)


def black_call(forward, strike, total):
    d = np.log(forward / strike) / total + total / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - total)


@pytest.mark.parametrize("method", [jc.AdaptiveCOS(), jc.COS(), jc.LordKahl()])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"drift": 0}, r"φ\(−i\) ≠ 1: it is 1.020201 .* psi\(u\) - 1j \* u \* psi\(-1j\)"),
        ({"drift": -1}, r"φ\(−i\) ≠ 1"),
        ({"rate": 0.001}, "Leave rates and dividends out"),
        ({"hazard": -0.1}, r"φ\(0\) = 1.105171"),
    ],
)
def test_a_forgotten_term_is_an_error(fault, message, method):
    with pytest.raises(ValueError, match=message):
        jc.price(Faulty(**fault), 100.0, 1.0, forward=100.0, method=method)


@pytest.mark.parametrize("function", [jc.calibrate, jc.objective])
def test_a_forgotten_drift_is_not_fitted(function):
    quotes = jc.Quotes(strike=[90, 110], maturity=0.5, forward=100, implied_vol=0.2)
    with pytest.raises(ValueError, match=r"φ\(−i\) ≠ 1"):
        function(Faulty(drift=0), quotes)


def test_under_tracing_a_forgotten_drift_has_not_converged():
    price = jax.jit(lambda m: jc.price_with_error(m, 100.0, 1.0, forward=100.0))
    for drift in (1.0, 1 - 1e-7, 0.0):
        found = price(Faulty(drift=drift))
        assert found.converged == (drift == 1)
        assert abs(found.value - black_call(100, 100, 0.2)) <= found.error


@pytest.mark.parametrize("hazard", [1e-9, 0.02, 1.0])
def test_a_jump_to_default_still_prices(hazard):
    strike = np.array([30.0, 90.0, 100.0, 140.0])
    call = np.exp(-hazard) * black_call(100 * np.exp(hazard), strike, 0.2)
    found = jc.price(Faulty(hazard=hazard), strike, 1.0, forward=100.0, call=False)
    assert_allclose(found, call + strike - 100, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_an_overflow_is_named_and_its_error_holds():
    with pytest.warns(jc.AccuracyWarning, match=r"overflows .* beyond u = 3\.\d+e\+03"):
        found = jc.price_with_error(Meixner(0.4, -1.5, 0.35), 100.0, 7 / 365, forward=100.0)
    assert abs(found.value - 0.4503140851) <= found.error < 1e-4
    assert jc.price_with_error(Meixner(0.4, -1.5, 0.35), 100.0, 1.0, forward=100.0).converged


@pytest.mark.slow
def test_a_branch_jump_is_named_and_its_error_holds():
    rng, strike, named = np.random.default_rng(0), np.array([60.0, 100.0, 150.0]), 0
    for _ in range(150):
        parameters = rng.uniform([0.01, 0.3, 0.01, 0.2, -0.9], [0.2, 4, 0.2, 1.5, 0.2])
        options = {"strike": strike, "maturity": np.exp(rng.uniform(-3, 2.5)), "forward": 100.0}
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = jc.price_with_error(Heston1993(*parameters), **options)
        true = jc.price_with_error(jc.Heston(*parameters), **options)
        assert np.all(abs(found.value - true.value) <= found.error + true.error)
        if abs(found.value - true.value).max() > 1e-6:
            assert "jumps at u = " in str(caught[0].message)
            named += 1
    assert named >= 30


def test_a_vol_made_of_rounding_is_nan():
    market = {"maturity": 1 / 365, "spot": 100.0, "rate": 0.05, "dividend": 0.01}
    strike = np.append(70, np.linspace(60, 99.9, 400))
    forward, discount = 100 * np.exp(0.04 / 365), np.exp(-0.05 / 365)
    price = discount * black_call(forward, strike, 0.1 / 365**0.5)
    price[0] = jc.price(jc.Black(0.1), 70.0, **market)
    with pytest.warns(jc.AccuracyWarning, match="the price does not determine a vol"):
        vols = np.asarray(jc.implied_vol(price, strike, **market))
    assert np.isnan(vols[0]) and np.isfinite(vols[strike > 97.2]).all()
    assert_allclose(vols[np.isfinite(vols)], 0.1, rtol=1e-4)


def model_with(formula, **fields):
    class Mine(jc.Model):
        sigma: float
        terms: int = 2

        def log_cf(self, u, maturity):
            return -0.5 * formula(self) * maturity * u * (u + 1j)

    return Mine(**{"sigma": 0.2} | fields)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jc.Heston(0.04, None, 0.06, 0.6, -0.7), "Heston parameter kappa must be a real number"),
        (jc.Black(np.timedelta64(1, "D")), "Black parameter sigma must be a real number"),
        (model_with(lambda self: self.sigma**2, sigma=None), "sigma set to None"),
        (model_with(lambda self: self.sigma**2, terms="few"), r"terms .* ClassVar\[str\]"),
        (model_with(lambda self: np.square(self.sigma)), "passes sigma to NumPy .* jax.numpy"),
        (model_with(lambda self: math.exp(self.sigma)), "needs sigma as a Python number"),
        (model_with(lambda self: 1 if self.sigma > 1 else 0.04), "branches on sigma.* jnp.where"),
        (model_with(lambda self: sum(range(self.terms))), "uses terms as an integer.* ClassVar"),
    ],
)
def test_a_bad_field_or_formula_is_named(model, message, traced):
    def price(strike):
        return jc.price(model, strike, 1.0, forward=1.0)

    with pytest.raises(TypeError, match=message):
        (jax.jit(price) if traced else price)(1.0)


@pytest.mark.parametrize(
    "maturity",
    [
        np.timedelta64(30, "D"),
        np.array([30, 60], "timedelta64[ns]"),
        datetime.timedelta(30),
        [datetime.date(2030, 1, 1)],
    ],
)
def test_a_duration_or_date_is_not_a_maturity(maturity):
    with pytest.raises(ValueError, match=r"maturity .* years.* np.timedelta64\(365, 'D'\)"):
        jc.price(jc.Black(0.2), 1.0, maturity, forward=1.0)


def test_an_argument_that_is_none_is_named():
    with pytest.raises(ValueError, match=r"strike must be .* got None"):
        jc.price(jc.Black(0.2), None, 1.0, forward=1.0)
