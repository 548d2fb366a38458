"""`contract=` in the public functions. The American method's own tests are beside the others'."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc

RECORDS = json.loads((Path(__file__).parents[1] / "data" / "american_black.json").read_text())
BLACK, AMERICAN = jc.Black(0.25), jc.American()
PUT = {"spot": 100.0, "rate": 0.05, "dividend": 0.02, "call": False, "contract": AMERICAN}
STRIKES = np.array([80.0, 100.0, 120.0])
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def strict_types():
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("method", [None, jc.AdaptiveCOS(1e-10)])
@pytest.mark.parametrize("record", RECORDS, ids=range(len(RECORDS)))
def test_reference_values(record, method):
    terms = record["market"] | {"call": record["call"], "contract": AMERICAN, "method": method}
    option = jc.Black(**record["params"]), record["strike"], record["maturity"]
    result = jc.price_with_error(*option, **terms)
    assert result.converged
    assert abs(result.value - record["value"]) <= result.error + record["within"]
    assert jc.price(*option, **terms) == result.value


def test_a_method_sets_the_tolerance_and_a_miss_warns():
    assert 1e-8 < jc.price_with_error(BLACK, 100, 1, **PUT).error < 1e-3
    assert jc.price_with_error(BLACK, 100, 1, **PUT, method=jc.AdaptiveCOS()).error < 1e-8
    with pytest.warns(jc.AccuracyWarning, match=r"3 of the values missed .*1e-16"):
        result = jc.price_with_error(BLACK, STRIKES, 1, **PUT, method=jc.AdaptiveCOS(1e-16))
    assert not np.any(result.converged)


def test_contracts_are_values_and_european_is_the_default():
    assert {AMERICAN, jc.European()} == {jc.American(), jc.European()} != {AMERICAN}
    assert jax.tree.map(abs, AMERICAN) == AMERICAN
    with pytest.raises(dataclasses.FrozenInstanceError):
        AMERICAN.dates = 3
    european = jc.price(BLACK, STRIKES, 1, spot=100, rate=0.05, contract=jc.European())
    assert_array_equal(european, jc.price(BLACK, STRIKES, 1, spot=100, rate=0.05))
    # Without a dividend, a call is never exercised early.
    american = jc.price(BLACK, STRIKES, 1, spot=100, rate=0.05, contract=AMERICAN)
    assert_allclose(american, european, atol=1e-8)


class Doubled(jc.Black):
    def log_cf(self, u, maturity):
        return super().log_cf(u, 2 * maturity)


class Tagged(jc.Black):
    tag: float = 1.0


@pytest.mark.parametrize("function", [jc.price, jc.price_with_error, jc.greeks])
def test_what_is_not_offered_says_what_is(function):
    for model in (jc.DoubleHeston(*[0.04, 1.5, 0.04, 0.3, -0.7] * 2), Doubled(0.25)):
        with pytest.raises(ValueError, match="European under every model; American under Black"):
            function(model, 100, 1, **PUT)
    with pytest.raises(ValueError, match=r"American options need spot .* not forward"):
        function(BLACK, 100, 1, forward=100, contract=AMERICAN)
    with pytest.raises(ValueError, match=r"only European.*AdaptiveCOS\(tol="):
        function(BLACK, 100, 1, **PUT, method=jc.LordKahl())
    with pytest.raises(TypeError, match="contract must be an instance"):
        function(BLACK, 100, 1, spot=100, contract=jc.American)
    with pytest.raises(ValueError, match="strike must be"):
        function(BLACK, -1, 1, **PUT)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        function(jc.Black(STRIKES / 400), STRIKES, 1, **PUT)


def test_arguments_broadcast_and_other_shapes_compile_nothing(caplog):
    alone = jc.price(BLACK, 120, 1, **PUT)
    maturity, call = np.array([[0], [1]]), np.array([False, True])[:, None, None]
    with jax.log_compiles():
        result = jc.price_with_error(Tagged(0.25), STRIKES, maturity, **PUT | {"call": call})
        strikes = np.linspace(70, 120, 301)
        vols = jc.implied_vol(jc.price(BLACK, strikes, 2, **PUT), strikes, 2, **PUT)
        assert jc.price(BLACK, np.ones((0, 2)), 1, **PUT).shape == (0, 2)
    assert not caplog.records
    assert {field.shape for field in result} == {(2, 2, 3)}
    value, error = np.asarray(result.value), np.asarray(result.error)
    assert_array_equal(value[:, 0], [[0, 0, 20], [20, 0, 0]])
    assert not error[:, 0].any()
    assert_allclose(value[0, 1, 2], alone, rtol=1e-9)
    assert_allclose(vols, 0.25, rtol=1e-7)


def test_prices_without_a_vol_give_one_warning():
    put = PUT | {"spot": 143.575, "rate": 0.04, "dividend": 0.04}
    quotes = [16.425, 16.425, 16.4, 160, np.nan, 16.6]
    with pytest.warns(jc.AccuracyWarning) as caught:
        vols = np.asarray(jc.implied_vol(quotes, 160, 30 / 365, **put))
    (warning,) = caught
    for count in ("5 of 6", "1 NaN", "1 below", "2 at intrinsic", "1 at or above"):
        assert count in str(warning.message)
    assert np.isnan(vols[:5]).all()
    assert_allclose(jc.price(jc.Black(vols[5]), 160, 30 / 365, **put), 16.6, atol=1e-8)
    with pytest.raises(ValueError, match="need spot"):
        jc.implied_vol(5, 100, 1, forward=100, contract=AMERICAN)


def slope(name, function, h=1e-3):
    """Of a function of the vol, the spot, the maturity and the rate, by central differences."""

    def moved(**point):
        point = {"sigma": 0.25, "spot": 100.0, "maturity": 1.0, "rate": 0.05} | point
        up, down = (function(**point | {name: point[name] * (1 + x)}) for x in (h, -h))
        return (up - down) / (2 * h * point[name])

    return moved


def put(sigma, maturity, **market):
    terms = PUT | market | {"method": jc.AdaptiveCOS(1e-9)}
    return np.asarray(jc.price(jc.Black(sigma), STRIKES, maturity, **terms))


def assert_are_the_greeks(found):
    delta, vega = slope("spot", put), slope("sigma", put)
    expected = {
        "delta": delta(),
        "gamma": slope("spot", delta)(),
        "theta": -slope("maturity", put)(),
        "rho": slope("rate", put)(),
        "vega": vega(),
        "vanna": slope("spot", vega)(),
        "volga": slope("sigma", vega)(),
    }
    for name, value in expected.items():
        assert_allclose(getattr(found, name), value, rtol=1e-3, atol=1e-3, err_msg=name)
    assert_array_equal(found.parameters.sigma, found.vega)


@slow
def test_greeks_against_differences_and_at_maturity():
    found = jc.greeks(Tagged(0.25), STRIKES, 1, **PUT)
    assert_are_the_greeks(found)
    assert_array_equal(found.parameters.tag, np.zeros(3))
    expired = jc.greeks(BLACK, [80, 120], 0, **PUT)
    assert_allclose(expired[:8], [[0, 20], [0, -1], *[[0, 0]] * 6], atol=1e-12)


@slow
def test_traced_greeks():
    assert_are_the_greeks(jax.jit(jc.greeks)(BLACK, STRIKES, 1.0, **PUT))


@slow
def test_invalid_traced_inputs_give_nan_and_spoil_no_gradient():
    def total(sigma, strike):
        result = jc.price_with_error(jc.Black(sigma), strike, 1.0, **PUT)
        return jnp.nansum(result.value), result

    gradient = jax.jit(jax.grad(total, has_aux=True))
    vega, result = gradient(0.25, np.array([100, -1, np.nan]))
    assert_array_equal(result.converged, [True, False, False])
    assert np.isnan([result.value[1:], result.error[1:]]).all()
    assert_allclose(vega, slope("sigma", put)()[1], rtol=1e-4)
    vega, result = gradient(-0.25, STRIKES)
    assert np.isnan([vega, *result.value]).all()


@slow
def test_hessian_through_lax_map():
    def total(x):
        terms = PUT | {"spot": x[1]}
        return lax.map(lambda k: jc.price(jc.Black(x[0]), k, 1.0, **terms), STRIKES).sum()

    g = jax.tree.map(np.sum, jc.greeks(BLACK, STRIKES, 1, **PUT))
    hessian = jax.jit(jax.hessian(total))(np.array([0.25, 100.0]))
    assert_allclose(hessian, [[g.volga, g.vanna], [g.vanna, g.gamma]], rtol=1e-4)


@slow
def test_the_vol_s_gradient_under_vmap():
    def vol(price, spot, strike):
        return jc.implied_vol(price, strike, 1.0, **PUT | {"spot": spot})

    each = jax.jit(jax.vmap(jax.value_and_grad(vol, (0, 1)), (0, None, 0)))
    found, (by_price, by_spot) = each(jc.price(BLACK, STRIKES, 1, **PUT), 100.0, STRIKES)
    vega = slope("sigma", put)()
    assert_allclose(found, 0.25, rtol=1e-7)
    assert_allclose([by_price, by_spot], [1 / vega, -slope("spot", put)() / vega], rtol=1e-3)


@slow
def test_sharded_inputs_in_float32():
    script = """
import jax, numpy as np, jaxcos as jc
from jax.sharding import AxisType, NamedSharding, PartitionSpec
put = {"spot": 100.0, "rate": 0.05, "call": False, "contract": jc.American()}
strikes = np.linspace(85, 115, 6, dtype="float32").reshape(3, 2)
mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
sharded = jax.device_put(strikes, NamedSharding(mesh, PartitionSpec(None, "x")))
on_host, on_mesh = (jc.price(jc.Black(0.25), x, 1.0, **put) for x in (strikes, sharded))
assert on_mesh.sharding == sharded.sharding and on_mesh.dtype == on_host.dtype == "float32"
np.testing.assert_allclose(on_mesh, on_host, atol=1e-3)
for prices, x in (on_host, strikes), (on_mesh, sharded):
    np.testing.assert_allclose(jc.implied_vol(prices, x, 1.0, **put), 0.25, atol=1e-4)
"""
    flags = {"JAX_NUM_CPU_DEVICES": "2", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    command = [sys.executable, "-W", "error", "-c", script]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], env=os.environ | flags)


@slow
def test_strikes_under_jit_share_a_boundary_that_a_bad_one_does_not_spoil():
    def total(model, strikes):
        prices = jc.price(model, strikes, 1.0, **PUT)
        return jnp.nansum(prices), prices

    gradient, prices = jax.jit(jax.grad(total, has_aux=True))(BLACK, np.append(-1.0, STRIKES))
    expected = jc.greeks(BLACK, STRIKES, 1.0, **PUT)
    assert_allclose(prices, np.append(np.nan, expected.price), rtol=1e-9)
    assert_allclose(gradient.sigma, np.sum(expected.vega), rtol=1e-7)
