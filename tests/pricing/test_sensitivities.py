"""Greeks, and derivatives through every transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from tests.independent import merton_by_poisson_sum

HESTON = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)


@pytest.mark.parametrize("method", [jc.AdaptiveCOS(), jc.LordKahl(), jc.COS(), jc.SWIFT()])
@pytest.mark.parametrize(("spot", "sigma"), [(100.0, 0.25), (1.0, 0.1), (1.0, 1.2)])
def test_black_greeks_match_the_closed_forms(method, spot, sigma):
    rate, dividend, maturity = 0.03, 0.01, np.array([[1 / 365], [0.5], [8.0]])
    total, sign = sigma * np.sqrt(maturity), np.array([1, -1, 1, -1, 1, -1])
    strike = spot * np.exp(total * np.array([-5, -2, 0, 0, 1, 4]))
    market = {"spot": spot, "rate": rate, "dividend": dividend, "call": sign > 0}
    found = jc.greeks(jc.Black(sigma), strike, maturity, **market, method=method)

    d1 = (np.log(spot / strike) + (rate - dividend) * maturity) / total + total / 2
    asset = sign * spot * np.exp(-dividend * maturity) * norm.cdf(sign * d1)
    cash = sign * strike * np.exp(-rate * maturity) * norm.cdf(sign * (d1 - total))
    vega = spot * np.exp(-dividend * maturity) * norm.pdf(d1) * np.sqrt(maturity)
    expected = jc.Greeks(
        price=asset - cash,
        delta=asset / spot,
        gamma=vega / (spot**2 * sigma * maturity),
        theta=dividend * asset - rate * cash - vega * sigma / (2 * maturity),
        rho=maturity * cash,
        vega=vega,
        vanna=-vega * (d1 - total) / (spot * total),
        volga=vega * d1 * (d1 - total) / sigma,
        parameters=jc.Black(vega),
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.all(abs(ours - theirs) <= 1e-8 * np.maximum(1, strike / spot / 100))


# The second model's series would be too long, so its derivatives come from the contour.
@pytest.mark.parametrize("model", [HESTON, jc.Heston(0.002, 0.1, 0.01, 2.5, 0.9)])
def test_heston_greeks_match_differences(model):
    strike = np.array([0.8, 1.05, 1.3])

    def value(model=model, forward=1.0, maturity=0.7, rate=0.02, vol=0.0):
        model = model.replace(v0=(model.v0**0.5 + vol) ** 2)
        market = {"forward": forward, "discount": np.exp(-rate * maturity)}
        return jc.price(model, strike, maturity, **market, method=jc.LordKahl())

    def slope(f, step=2e-4):
        return (8 * (f(step) - f(-step)) - f(2 * step) + f(-2 * step)) / (12 * step)

    found = jc.greeks(model, strike, 0.7, forward=1.0, discount=np.exp(-0.014))
    expected = {
        "delta": slope(lambda h: value(forward=1 + h)),
        "gamma": slope(lambda g: slope(lambda h: value(forward=1 + g + h))),
        "theta": slope(lambda h: value(maturity=0.7 - h)),
        "rho": slope(lambda h: value(rate=0.02 + h)),
        "vega": slope(lambda h: value(vol=h)),
        "vanna": slope(lambda g: slope(lambda h: value(forward=1 + g, vol=h))),
        "volga": slope(lambda g: slope(lambda h: value(vol=g + h))),
    }
    for name, difference in expected.items():
        assert_allclose(getattr(found, name), difference, rtol=0, atol=1e-7, err_msg=name)
    for name, x in vars(model).items():
        difference = slope(lambda h, name=name, x=x: value(model.replace(**{name: x + h})))
        assert_allclose(getattr(found.parameters, name), difference, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_hessian_by_everything_matches_differences_of_the_gradient():
    def value(x):
        return jc.price(jc.Heston(*x[:5]), x[5], x[6], spot=x[7], rate=x[8], dividend=x[9])

    gradient = jax.jit(jax.grad(value))
    hessian = jax.jit(jax.hessian(value))
    for sigma in (0.6, 1e-3):
        x = np.array([0.04, 1.5, 0.06, sigma, -0.7, 1.1, 0.8, 1.0, 0.03, 0.01])
        expected = [(gradient(x + h) - gradient(x - h)) / 2e-5 for h in 1e-5 * np.eye(10)]
        assert_allclose(hessian(x), expected, rtol=1e-5, atol=1e-6)


def test_derivative_at_zero_jump_intensity_sees_the_jumps():
    z, maturity = np.array([-0.6, -0.2, 0.0, 0.3]), 0.02

    def value(intensity):
        model = jc.Merton(0.1, intensity, -0.2, 0.3)
        return jc.price(model, np.exp(z), maturity, forward=1.0, call=False)

    sums = [merton_by_poisson_sum((0.1, h, -0.2, 0.3), z, maturity, "put") for h in (0, 1e-4, 2e-4)]
    assert_allclose(jax.jacfwd(value)(0.0), np.dot([-1.5, 2, -0.5], sums) / 1e-4, atol=1e-9)


def test_a_model_without_spot_vol_has_no_vega():
    class Lognormal(jc.Model):
        variance: float

        def log_cf(self, u, maturity):
            return -0.5 * self.variance * maturity * u * (u + 1j)

    found = jc.greeks(Lognormal(0.04), 1.0, 1.0, forward=1.0, method=jc.COS())
    assert (found.vega, found.vanna, found.volga) == (None, None, None)
    assert found.parameters.variance == pytest.approx(norm.pdf(0.1) / 0.4, abs=1e-12)


@pytest.mark.slow
def test_vmap_of_grad_mixes_series_and_contour():
    models = [HESTON, jc.Heston(0.002, 0.1, 0.01, 2.5, 0.9), HESTON.replace(rho=2.0)]
    batch = jax.tree.map(lambda *leaves: jnp.array(leaves), *models)
    values, gradients = jax.vmap(jax.value_and_grad(lambda m: jc.price(m, 1.05, 0.7, forward=1.0)))(
        batch
    )
    for i, model in enumerate(models[:2]):
        alone = jc.greeks(
            model, np.array([0.8, 1.05, 1.3]), 0.7, forward=1.0, discount=np.float64(1)
        )
        assert values[i] == pytest.approx(float(alone.price[1]), abs=1e-10)
        assert gradients.sigma[i] == pytest.approx(float(alone.parameters.sigma[1]), abs=1e-8)
    assert np.isnan(values[2])
    assert np.isnan(gradients.sigma[2])
