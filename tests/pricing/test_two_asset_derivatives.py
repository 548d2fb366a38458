"""Greeks of options on two assets, and their prices under JAX's transforms."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests import two_asset_references as exact
from tests.engine.test_concrete import programs_lowered
from tests.pricing.test_two_assets import BEST, BLACK, HESTON, MEAN, SPOTS, SPREAD, WORST
from tests.two_asset_references import OwnBlack

pytestmark = pytest.mark.slow

OWN = OwnBlack(0.2, 0.1, 0.5)
MARKET = {"spot": SPOTS, "rate": 0.03, "dividend": (0.01, 0.04)}
CASES = [(SPREAD, 2), (SPREAD, 0), (SPREAD, -5), (MEAN, 99), (BEST, 104), (WORST, 93), (WORST, 0)]
SIDES = np.array([True, False])


def differences(model, contract, strike):
    """The Greeks of a call and a put of 1.5 years, by central differences of tight prices."""
    leaves, tree = jax.tree.flatten(model)
    steps = np.diag([5e-3, 5e-3, 1e-4, 1e-5, 1e-5, *[1e-5] * len(leaves)])
    spots, vol = steps[:2], steps[2]
    terms = {"call": SIDES, "contract": contract, "method": jc.AdaptiveCOS(1e-13)}

    def value(by):
        moved = jax.tree.unflatten(tree, leaves + by[5:])
        moved = jax.tree.map(float, moved.shift_vol(by[2]))
        market = MARKET | {"spot": SPOTS + by[:2], "rate": MARKET["rate"] + by[4]}
        return np.asarray(jc.price(moved, strike, 1.5 - by[3], **market, **terms))

    def first(step, of=value):
        return (of(step) - of(-step)) / (2 * step.sum())

    def second(step, other):
        return first(step, lambda at: first(other, lambda by: value(at + by)))

    return jc.Greeks(
        price=value(0 * vol),
        delta=np.array([first(step) for step in spots]),
        gamma=np.array([[second(step, other) for other in spots] for step in spots]),
        theta=first(steps[3]),
        rho=first(steps[4]),
        vega=first(vol),
        vanna=np.array([second(step, vol) for step in spots]),
        volga=second(vol, vol),
        parameters=jax.tree.unflatten(tree, [first(step) for step in steps[5:]]),
    )


def assert_greeks_match_differences(model, contract, strike):
    found = jc.greeks(model, strike, 1.5, **MARKET, call=SIDES, contract=contract)
    assert (found.delta.shape, found.gamma.shape) == ((2, 2), (2, 2, 2))
    expected = differences(model, contract, strike)
    for name, ours, theirs in zip(found._fields, found, expected, strict=True):
        atol = {"volga": 1e-3, "vanna": 1e-5}.get(name, 2e-7)
        ours, theirs = (np.array(jax.tree.leaves(x)) for x in (ours, theirs))
        assert_allclose(ours, theirs, rtol=1e-5, atol=atol, err_msg=name)


@pytest.mark.parametrize(("contract", "strike"), CASES)
def test_lognormal_greeks_match_differences(contract, strike):
    model = jc.TwoAssetBlack(*np.random.default_rng(strike + 5).uniform([0.1, 0.1, -0.9], 0.6))
    assert_greeks_match_differences(model, contract, strike)


@pytest.mark.parametrize("contract", [BEST, WORST])
@pytest.mark.parametrize("sigma", [0.2, 0.0])
def test_twins_have_the_greeks_of_one_asset(sigma, contract):
    terms = {"strike": 90.0, "maturity": 1.0, "rate": 0.05}
    twins = jc.TwoAssetBlack(sigma, sigma, 1.0)
    found = jc.greeks(twins, **terms, spot=(100.0, 100.0), contract=contract)
    one = jc.greeks(jc.Black(sigma), **terms, spot=100.0)
    assert np.all(np.abs(found.delta) <= 1)
    expected = one.delta, one.rho, one.theta, one.vega
    assert_allclose([found.delta.sum(), found.rho, found.theta, found.vega], expected, atol=1e-5)


def test_the_theta_that_broke_another_library():
    market = {"spot": (109.998, 100), "rate": 0.05, "dividend": (0.05, 0.05)}
    found = jc.greeks(jc.TwoAssetBlack(0.1, 0.15, 0.3), 5, 1, **market, contract=SPREAD)
    assert found.theta == pytest.approx(-2.42634, abs=5e-6)
    assert (found.delta.shape, found.gamma.shape, found.vanna.shape) == ((2,), (2, 2), (2,))


@pytest.mark.parametrize("parameters", [(0.3, 0.1, 1), (0.2, 0.2, 1), (0.2, 0.3, -1), (0.2, 0, 0)])
def test_greeks_in_the_limits_are_the_limits_of_greeks(parameters):
    model = jc.TwoAssetBlack(*parameters)
    near = jc.TwoAssetBlack(model.sigma_1, model.sigma_2 + 1e-9, model.rho * (1 - 1e-8))
    for contract, strike in CASES:
        found, expected = (
            jc.greeks(m, strike, 1.5, **MARKET, contract=contract) for m in (model, near)
        )
        for name in ("delta", "gamma", "theta", "rho", "vega"):
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-4, atol=1e-6)
        assert np.isfinite(np.hstack([x.ravel() for x in jax.tree.leaves(found)])).all()


@pytest.mark.parametrize(("contract", "strike"), [(SPREAD, 2), (MEAN, 99), (BEST, 104)])
def test_heston_greeks_match_differences(contract, strike):
    assert_greeks_match_differences(HESTON.replace(sigma=0.2), contract, strike)


@pytest.mark.parametrize("rho", [-1, 0.5, 1])
def test_heston_greeks_without_vol_of_vol_are_lognormal(rho):
    flat = jc.TwoAssetHeston(0.04, 0, 0, 0, 1, 0.5, rho, 0, 0)
    for contract, strike in CASES:
        found, expected = (
            jc.greeks(m, strike, 1.5, **MARKET, contract=contract)
            for m in (flat, BLACK.replace(rho=rho))
        )
        for name in ("delta", "gamma", "theta", "rho"):
            assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)
        by_scale = 0.2 * expected.parameters.sigma_2
        assert found.parameters.scale_2 == pytest.approx(float(by_scale), abs=1e-4)


@pytest.mark.parametrize("model", [BLACK, OWN])
def test_reverse_mode_by_everything(model):
    def value(model, strike, maturity, market, contract):
        return jc.price(model, strike, maturity, **market, contract=contract)

    gradient, rng = jax.jit(jax.grad(value, range(5))), np.random.default_rng(0)
    gradient(model, 2.0, 1.0, MARKET, SPREAD)
    for weights, strike in [((1, -1), 0.0), ((0.7, 0.4), 105.0), ((-1, 0), -100.0)]:
        arguments = model, strike, 1.5, MARKET, jc.Basket(weights)
        with programs_lowered() as lowered:
            found = gradient(*arguments)
        assert not lowered
        direction = jax.tree.map(lambda x: rng.normal(size=x.shape), found)
        ends = [
            value(*jax.tree.map(lambda x, d, h=h: x + h * d, arguments, direction))
            for h in (1e-5, -1e-5)
        ]
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, found, direction)))
        assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("model", [BLACK, OWN])
def test_the_hessian_is_the_matrix_of_gammas(model):
    def value(spot):
        return jc.price(model, 100.0, 1.0, spot=spot, contract=BEST)

    expected = jc.greeks(BLACK, 100.0, 1.0, spot=SPOTS, contract=BEST).gamma
    assert_allclose(jax.jit(jax.hessian(value))(jnp.array(SPOTS)), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "name"), [(BLACK, "rho"), (HESTON.replace(rho_1=0, rho_2=0), "rho_12")]
)
def test_a_batch_keeps_its_bad_entries_to_themselves(model, name):
    def result(rho, second):
        changed = model.replace(**{name: rho})
        return jc.price_with_error(changed, 2.0, 1.0, spot=(100.0, second), contract=SPREAD)

    rho, second = np.array([-1, 0.5, 1, 1.5, 0.5]), np.array([96, 90, 100, 96, -1.0])
    found = jax.jit(jax.vmap(result))(rho, second)
    assert found.converged.tolist() == [True, True, True, False, False]
    expected = [result(*pair).value for pair in zip(rho[:3], second[:3], strict=True)]
    assert_allclose(found.value, [*expected, np.nan, np.nan], rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", [jc.TwoAssetBlack, OwnBlack])
@pytest.mark.filterwarnings("ignore::jaxcos.AccuracyWarning")
def test_float32(kind):
    """The series may miss the tolerance for a law on or near a line, but says by how much."""
    for parameters in [(0.2, 0.1, 0.5), (0.6, 0.9, -0.99), (0.3, 0.2, 1), (0.2, 0, 0)]:
        for contract, strike in CASES:
            terms = {"spot": SPOTS, "contract": contract, "method": jc.AdaptiveCOS(1e-5)}
            with jax.enable_x64(False):
                found = jc.price_with_error(kind(*parameters), strike, 2.0, **terms)
            assert found.value.dtype == np.float32
            expected = exact.lognormal(kind(*parameters), contract, strike, 2.0, SPOTS)
            assert abs(float(found.value) - expected) <= float(found.error)
            assert found.converged or (kind is OwnBlack and parameters != (0.2, 0.1, 0.5))


@pytest.mark.parametrize("model", [BLACK, HESTON])
def test_export_for_accelerators(model):
    terms = {"spot": SPOTS, "contract": BEST, "method": jc.AdaptiveCOS(1e-5)}
    with jax.enable_x64(False):
        program = jax.jit(lambda m, k: jc.price(m, k, 1.0, **terms))
        exported = jax.export.export(program, platforms=["cuda", "tpu"])(model, np.ones(7, "f"))
    assert "f64" not in exported.mlir_module()


def test_sharded_strikes_give_sharded_prices():
    script = """
import jax, numpy as np, jaxcos as jc
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
strike, mesh = np.array([0.4, 1.2, 2, 4]), jax.make_mesh((2,), ("x",))
expected = [8.31246073288, 7.92081977595, 7.54232389585, 6.65306510747]
market = {"spot": (100.0, 96.0), "rate": 0.1, "dividend": (0.05, 0.05)}
def value(strike):
    model, spread = jc.TwoAssetBlack(0.2, 0.1, 0.5), jc.Basket((1, -1))
    return jc.price(model, strike, 1.0, **market, contract=spread)
split = jax.device_put(strike, NamedSharding(mesh, spec := PartitionSpec("x")))
by_device = jax.shard_map(value, mesh=mesh, in_specs=spec, out_specs=spec)
for found in value(split), jax.jit(by_device)(split):
    assert found.sharding.shard_shape(found.shape) == (2,)
    assert abs(np.asarray(found) - expected).max() < 1e-9
"""
    subprocess.run([sys.executable, "-c", script], check=True)
