"""Shapes, bad input, and what is compiled when."""

import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from jaxcos.engine import sizes
from jaxcos.numerics.trigonometric import BLOCK

BLACK = jc.Black(0.3)
GOOD = {"model": BLACK, "strike": 1.0, "maturity": 1.0, "spot": 1.0, "rate": 0.0}


def black_call(strike, maturity, forward=1.0):
    total = 0.3 * np.sqrt(maturity)
    d = np.log(forward / strike) / total + total / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - total)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strike": 0.0}, "strike must be finite and > 0, got 0.0"),
        ({"strike": np.nan}, "strike must be finite and > 0, got nan"),
        ({"strike": "high"}, "strike must be a real number"),
        ({"maturity": -1}, "maturity must be finite and >= 0, got -1.0"),
        ({"spot": np.inf}, "spot must be finite and > 0, got inf"),
        ({"rate": np.nan}, "rate must be finite, got nan"),
        ({"model": jc.Black(-0.1)}, "sigma must be finite and >= 0, got -0.1"),
        ({"model": jc.Black(np.ones(3))}, "jax.vmap"),
        ({"model": jc.Heston(0.04, 1, 0.04, 1, -1.5)}, "rho must be >= -1 and <= 1, got -1.5"),
        ({"spot": None}, "either spot"),
        ({"forward": 1.0}, "either spot"),
        ({"discount": 0.9}, "discount goes with forward"),
        ({"spot": None, "forward": 1.0}, "rate and dividend go with spot"),
        ({"call": "put"}, "call must be"),
        ({"call": -1}, "call must be"),
        ({"strike": np.ones(2), "maturity": np.ones(3)}, "do not broadcast"),
    ],
)
def test_concrete_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jc.price(**GOOD | change)


def test_bad_settings_are_named():
    for build in (lambda: jc.AdaptiveCOS(0), lambda: jc.COS(terms=0), lambda: jc.COS(L=-1)):
        with pytest.raises(ValueError, match="must"):
            build()
    with pytest.raises(TypeError, match="instance"):
        jc.price(**GOOD | {"model": jc.Black})
    with pytest.raises(TypeError, match="instance"):
        jc.price(**GOOD, method=jc.COS)
    with pytest.raises(ValueError, match="strike"):
        jax.jit(lambda model: jc.price(model, -1.0, 1.0, forward=1.0))(BLACK)


def test_traced_bad_input_spoils_only_its_entries():
    strike, maturity = np.array([1.1, -1, 1.1, 0.8]), np.array([1, 1, np.nan, 0])

    def total(sigma, strike, maturity):
        result = jc.price_with_error(jc.Black(sigma), strike, maturity, forward=1.0)
        return jnp.nansum(result.value), result

    vega, result = jax.jit(jax.grad(total, has_aux=True))(0.3, strike, maturity)
    assert_allclose(result.value, [black_call(1.1, 1), np.nan, np.nan, 0.2], atol=1e-10)
    assert result.converged.tolist() == [True, False, False, True]
    assert vega == pytest.approx(norm.pdf(0.15 - np.log(1.1) / 0.3), abs=1e-9)


def test_a_missed_tolerance_warns():
    with pytest.warns(jc.AccuracyWarning, match="missed the tolerance") as caught:
        value = jc.price(**GOOD, method=jc.AdaptiveCOS(1e-20))
    assert caught[0].filename == __file__
    assert value == pytest.approx(black_call(1.0, 1.0), abs=1e-14)


@pytest.mark.parametrize(
    ("strikes", "maturities", "forwards"),
    [((5, 1, 1), (3, 1), (4,)), ((70, 300), (70, 1), ()), ((40001,), (), ()), ((0,), (), ())],
)
def test_broadcasting(strikes, maturities, forwards):
    rng = np.random.default_rng(0)
    strike, maturity, forward = (rng.uniform(0.5, 2, s) for s in (strikes, maturities, forwards))
    found = jc.price(BLACK, strike, maturity, forward=forward)
    assert_allclose(found, black_call(strike, maturity, forward), rtol=0, atol=2e-10, strict=True)


@pytest.mark.parametrize("platform", [sizes.CPU, sizes.ACCELERATOR])
@pytest.mark.parametrize("method", [jc.AdaptiveCOS(), jc.LordKahl()])
@pytest.mark.slow
def test_flat_tables_on_each_platform(platform, method, monkeypatch):
    monkeypatch.setattr(sizes, "for_default_device", lambda: platform)
    rng = np.random.default_rng(0)
    size = 700
    maturity = rng.choice([0.01, 0.5, 2.0, 3.0], size, p=[0.9, 0.05, 0.03, 0.02])
    maturity[:40] = rng.uniform(0.1, 1, 40)
    strike = rng.uniform(0.5, 2, size)

    def price(maturity):
        return jc.price(BLACK, strike, maturity, forward=1.0, method=method)

    assert_allclose(price(maturity), black_call(strike, maturity), rtol=0, atol=2e-10)
    if method == jc.AdaptiveCOS():
        assert_allclose(jax.jit(price)(maturity), black_call(strike, maturity), rtol=0, atol=2e-10)


def test_a_table_needs_phi_per_maturity_and_one_program():
    traces, maturities = [], []

    class Counted(jc.Black):
        def log_cf(self, u, maturity):
            traces.append(u.shape)
            if u.shape == (BLOCK,):
                jax.debug.callback(lambda time: maturities.append(float(time)), maturity)
            return super().log_cf(u, maturity)

    rng, method = np.random.default_rng(0), jc.COS(terms=BLOCK, L=6, fourth_cumulant=False)
    strike = rng.uniform(0.8, 1.2, 400)
    maturity = rng.permutation(np.repeat(np.arange(1.0, 11), 40))
    jc.price(Counted(0.3), strike, maturity, forward=1.0, method=method).block_until_ready()
    jax.effects_barrier()
    assert sorted(maturities) == list(range(1, 11))

    traces.clear()
    jc.price(Counted(1), 2 * strike, np.repeat(np.arange(1.0, 9), 50), forward=3, method=method)
    assert not traces


def test_models_are_immutable_values():
    @dataclasses.dataclass(frozen=True)
    class Decorated(jc.Model):
        sigma: float = 0.2

    assert jax.tree.leaves(Decorated()) == [0.2]
    assert BLACK.replace(sigma=1) == jc.Black(1.0) != BLACK
    with pytest.raises(dataclasses.FrozenInstanceError):
        BLACK.sigma = 0.1


def test_import_is_light_and_float32_warns_once():
    script = """
import sys, warnings, jax, jaxcos as jc
assert not jax.config.jax_enable_x64
assert not {"pandas", "matplotlib", "tqdm", "optax"} & set(sys.modules)
with warnings.catch_warnings(record=True, action="always") as caught:
    jc.price(jc.Black(0.2), 1, 1, forward=1, method=jc.SWIFT(1e-5))
    assert not caught
    values = [jc.price(jc.Black(0.2), 1, 1, forward=1) for _ in range(2)]
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message)
assert abs(values[0] - 0.0796557) < 1e-5
"""
    subprocess.run([sys.executable, "-c", script], check=True)
