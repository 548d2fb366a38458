"""Optimisers, losses and JAX's transformations.

These use the plain COS formula and small models, as they are about the loop and not the pricer.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import jaxcos as jc

COS = jc.COS(terms=128)
MATURITY = np.repeat([0.5, 1.0, 2.0], 7)
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.tile(np.linspace(-1.5, 1.5, 7), 3))
VOLS = 0.2 - 0.1 * np.log(STRIKE) + 0.01 * np.cos(np.arange(21.0))
QUOTES = jc.Quotes(strike=STRIKE, maturity=MATURITY, forward=1.0, implied_vol=VOLS)


class Fading(jc.Model):
    """Lognormal, with a variance that moves from `early`² to `late`² at the rate `speed`."""

    early: float
    late: float
    speed: float

    def log_cf(self, u, maturity):
        return -0.5 * self.variance(maturity) * u * (u + 1j)

    def variance(self, maturity):
        share = -jnp.expm1(-self.speed * maturity) / self.speed
        return self.early**2 * share + self.late**2 * (maturity - share)


@pytest.fixture(autouse=True)
def quick_compilation():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def test_a_users_model_calibrates_from_its_class_and_from_an_instance():
    quotes = QUOTES.replace(implied_vol=np.sqrt(Fading(0.3, 0.15, 2).variance(MATURITY) / MATURITY))
    for start, speed in [(Fading, 2.0), (Fading(1.0, 1.0, 1.0), 2.0), (Fading, 1.0)]:
        fit = jc.calibrate(start, quotes, fixed={"speed": speed}, method=COS)
        assert fit.converged and fit.model.speed == speed and fit.standard_errors.speed == 0
        if speed == 2:
            assert_allclose(np.abs([fit.model.early, fit.model.late]), [0.3, 0.15], rtol=1e-7)


def test_adam_with_the_price_loss():
    def otm(vol):
        s, side = vol * np.sqrt(MATURITY), np.where(STRIKE >= 1, 1, -1)
        d = -np.log(STRIKE) / s + s / 2
        return side * (norm.cdf(side * d) - STRIKE * norm.cdf(side * (d - s)))

    def mean_square(vol):
        return np.mean(((otm(vol) - otm(VOLS)) * 2e-6 / (otm(VOLS + 1e-6) - otm(VOLS - 1e-6))) ** 2)

    options = {"loss": "price", "method": COS}
    fit = jc.calibrate(jc.Black(0.4), QUOTES, optimizer=optax.adam(0.02), **options)
    assert fit.converged
    assert_allclose(fit.model.sigma, minimize_scalar(mean_square, (0.15, 0.25)).x, rtol=3e-4)
    assert_allclose(jc.objective(jc.Black(0.25), QUOTES, **options), mean_square(0.25), rtol=1e-8)
    assert np.isnan(jc.residuals(jc.Black(-0.25), QUOTES, **options)).all()


@pytest.mark.slow
def test_lbfgs_reaches_the_dax_heston_optimum(market):
    quotes = jc.read_quotes(market / "dax_2002-07-05_vols.csv")
    fit = jc.calibrate(jc.Heston, quotes, optimizer=optax.lbfgs(), method=jc.COS(terms=512))
    assert fit.converged and 177.23 <= np.sum((100 * fit.residuals) ** 2) <= 177.24


@pytest.mark.slow
def test_a_users_loss_and_a_prior_under_vmap_with_traced_quotes():
    def relative(vols, quotes):
        return vols / quotes.implied_vol - 1

    def fitted(quotes, weight):
        options = {"loss": relative, "prior": jc.Black(0.5), "prior_weight": weight}
        return jc.calibrate(jc.Black, quotes, **options, method=COS)

    vols, weights = np.stack([VOLS, 1.5 * VOLS, VOLS]), np.array([0.0, 2.0, 0.0])
    days = jax.tree.map(lambda *x: np.stack(x), *(QUOTES.replace(implied_vol=v) for v in vols))
    days.implied_vol[2, 0] = np.nan
    fits = jax.jit(jax.vmap(fitted))(days, weights)
    expected = (np.mean(1 / vols, 1) + weights / 0.5) / (np.mean(vols**-2, 1) + weights / 0.25)
    assert_allclose(fits.model.sigma[:2], expected[:2], rtol=1e-6)
    assert fits.converged.tolist() == [True, True, False] and np.isnan(fits.rmse[2])
    assert fits.residuals.shape == (3, 21)
    with pytest.raises(ValueError, match="one error for each of the 21 quotes"):
        jc.calibrate(jc.Black(0.2), QUOTES, loss=lambda vols, _: vols.sum(), method=COS)


@pytest.mark.slow
def test_derivatives_match_bump_and_refit_at_a_large_residual_and_on_a_bound():
    def outputs(vols, speed, cap):
        options = {"fixed": {"speed": speed}, "bounds": {"early": (0, cap)}, "method": COS}
        fit = jc.calibrate(Fading(0.2, 0.2, 1), QUOTES.replace(implied_vol=vols), **options)
        return jnp.stack([fit.model.early, fit.model.late, fit.rmse, fit.residuals[3]])

    vols, h = VOLS + 0.08 * (MATURITY == 0.5) - 0.03 * (MATURITY == 1), 1e-4
    jacobian, direction = jax.jit(jax.jacrev(outputs, (0, 1, 2))), np.sin(np.arange(21.0) / 4)
    for cap in (1.0, 0.25):
        by_vols, *by_others = jacobian(vols, 2.0, cap)
        steps = [(h * direction, 0, 0), (0, h, 0), (0, 0, h)]
        for (v, s, c), slope in zip(steps, [by_vols @ direction, *by_others], strict=True):
            bumped = outputs(vols + v, 2.0 + s, cap + c) - outputs(vols - v, 2.0 - s, cap - c)
            assert_allclose(slope, bumped / (2 * h), rtol=1e-3, atol=2e-5)
    assert_allclose(by_others[1][0], 1, rtol=1e-6)


_FLOAT32 = """
import jax, numpy as np, jaxcos as jc
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
def fitted(vols):
    quotes = jc.Quotes(strike=[0.9, 1.1], maturity=1.0, forward=1.0, implied_vol=vols)
    fit = jc.calibrate(jc.Black, quotes, method=jc.COS(64))
    return fit.model.sigma, fit.converged
mesh, vols = jax.make_mesh((2,), ("day",)), np.array([[0.2, 0.3], [0.1, 0.5]], "float32")
run = jax.shard_map(jax.vmap(fitted), mesh=mesh, in_specs=P("day"), out_specs=P("day"))
sigma, converged = jax.jit(run)(jax.device_put(vols, NamedSharding(mesh, P("day"))))
assert sigma.dtype == "float32" and np.all(np.asarray(converged))
np.testing.assert_allclose(sigma, vols.mean(1), rtol=1e-3)

quotes = jc.Quotes(strike=[0.9, 1.1], maturity=1.0, forward=1.0, implied_vol=[0.25, 0.2])
fit = jax.jit(lambda q: jc.calibrate(jc.Heston, q, method=jc.AdaptiveCOS(1e-5)).model.rho)
for platform in ("cuda", "tpu"):
    lines = jax.export.export(fit, platforms=[platform])(quotes).mlir_module().splitlines()
    assert not any("f64>" in line for line in lines)
    # A callback or a library routine would be a custom call.
    assert all("topk" in line.lower() for line in lines if "stablehlo.custom_call" in line)
    assert all("HIGHEST" in line for line in lines if "stablehlo.dot_general" in line)
"""


@pytest.mark.slow
def test_float32_inside_shard_map_and_exported_for_accelerators():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    environment.pop("JAX_ENABLE_X64", None)
    root = os.path.dirname(os.path.dirname(jc.__file__))
    subprocess.run([sys.executable, "-c", _FLOAT32], env=environment, cwd=root, check=True)
