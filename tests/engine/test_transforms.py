"""Each public function under pairs of JAX's transforms, and under its strict settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from jaxcos.models import MODELS

CGMY = jc.CGMY(0.7, 3.0, 8.0, 0.5)
HESTON = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
COS, slow = jc.COS(96), pytest.mark.slow


def quotes(x):
    return jc.Quotes(strike=[0.9, 1.2], maturity=1.0, forward=x, implied_vol=[0.25, 0.2])


def market(x):
    return {"strike": 0.6, "maturity": x, "spot": x, "rate": 0.02 * x}


# Functions of one number near 1, which moves the model and the market together.
FUNCTIONS = {
    "price": lambda x: jc.price(jc.Black(0.4 * x), **market(x)),
    "price_with_error": lambda x: jc.price_with_error(jc.Black(x), **market(x), method=COS).value,
    "digital_price": lambda x: jc.digital_price(jc.Black(0.4 * x), **market(x), method=COS),
    "density": lambda x: jc.density(jc.Black(0.4 * x), x - 0.8, x, method=COS),
    "greeks": lambda x: jc.greeks(jc.Black(0.4), 0.6, 1.0, spot=x, method=COS).vega,
    "model_vol": lambda x: jc.model_vol(jc.Merton(0.3, x, -0.1, 0.2), **market(x), method=COS),
    "implied_vol": lambda x: jc.implied_vol(0.5 * x, **market(x)),
    "cumulants": lambda x: jc.cumulants(jc.VarianceGamma(0.3, -0.9 * x, 2.0), x, order=2)[0],
    "analytic_cumulants": lambda x: jc.analytic_cumulants(CGMY.replace(M=1.3 * x), x)[0],
    "truncation_range": lambda x: jc.truncation_range(HESTON.replace(kappa=x), x)[1],
    "residuals": lambda x: jc.residuals(jc.Black(0.3 * x), quotes(x), loss="price", method=COS)[1],
    "objective": lambda x: jc.objective(jc.Black(0.3 * x), quotes(x), loss="price", method=COS),
    "calibrate": lambda x: jc.calibrate(jc.Black(0.2), quotes(x), loss="price", method=COS).rmse,
}


def mapped(f):
    return lambda x: lax.map(f, x[None])[0]


def scanned(f):
    return lambda x: lax.scan(lambda total, _: (total + f(x), None), 0.0, length=2)[0] / 2


def batched(f):
    return lambda x: jax.vmap(f)(x[None])[0]


# Each gives the second derivative.
PAIRS = {
    "hessian of map": lambda f: jax.hessian(mapped(f)),
    "grad of grad of scan": lambda f: jax.grad(jax.grad(scanned(f))),
    "vmap of hessian of checkpoint of vmap": lambda f: batched(
        jax.hessian(jax.checkpoint(batched(f)))
    ),
}


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        pytest.param(name, pair, marks=[slow] * ((name, pair) != ("implied_vol", "hessian of map")))
        for name in FUNCTIONS
        for pair in PAIRS
        if name != "calibrate" or pair == "hessian of map"
    ],
)
def test_second_derivatives_match_differences(name, pair):
    f, h = FUNCTIONS[name], 1e-2
    values = [float(f(1 + k * h)) for k in range(-3, 4)]
    expected = np.dot([2, -27, 270, -490, 270, -27, 2], values) / (180 * h * h)
    assert jax.jit(PAIRS[pair](f))(jnp.ones(())) == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("pair", ["hessian of map", "grad of grad of scan"])
def test_gamma_through_a_loop(pair):
    def price(spot):
        return jc.price(jc.Black(0.4), 60.0, 1.0, spot=spot, method=COS)

    gamma = norm.pdf(np.log(100 / 60) / 0.4 + 0.2) / 40
    assert gamma == pytest.approx(0.0033504, abs=5e-8)
    assert PAIRS[pair](price)(jnp.array(100.0)) == pytest.approx(gamma, abs=1e-11)


@pytest.mark.parametrize(
    "name",
    [name if name == "implied_vol" else pytest.param(name, marks=slow) for name in FUNCTIONS],
)
def test_strict_promotion(name):
    jax.clear_caches()
    with jax.numpy_dtype_promotion("strict"):
        FUNCTIONS[name](1.0)
        assert jax.eval_shape(jax.grad(FUNCTIONS[name]), jnp.ones(())).shape == ()


@pytest.mark.parametrize("cls", MODELS.values())
def test_each_models_gradient_traces_under_strict_promotion(cls):
    model = jax.tree.map(jnp.asarray, cls.first_guesses(0.2, 0.2, -0.1)[0])
    with jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(jax.jacfwd(lambda m: m.log_cf(np.ones(2, complex), 1.0)), model)
    assert type(found) is cls


def test_mixed_input_types_under_strict_promotion():
    strike, call = jnp.array([1, 2], "int32"), jnp.array([1, 0], "int32")

    def price(spot, call):
        return jc.price(jc.Black(0.4), strike, np.float32(1), spot=spot, call=call, method=COS)

    expected = price(1.5, call)
    with jax.numpy_dtype_promotion("strict"):
        assert_allclose(jax.jit(price)(jnp.float32(1.5), call), expected, rtol=1e-13)
