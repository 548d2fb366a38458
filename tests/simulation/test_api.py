"""The arguments of `simulate`, and how it behaves under JAX's transformations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcos as jc
from tests.simulation.monte_carlo import HESTON, MODELS

KEY = jax.random.key(0)
TIMES = [0.0, 0.25, 0.5]


class OnlyPhi(jc.Model):
    def log_cf(self, u, maturity):
        return HESTON.log_cf(u, maturity)


def draw(model=HESTON, key=KEY, times=TIMES, paths=64, **keywords):
    return jc.simulate(model, key, times, paths, **(keywords or {"spot": 100.0}))


def test_shapes_and_today():
    paths = draw()
    assert paths._fields == ("spot", "variance")
    assert paths.spot.shape == paths.variance.shape == (64, 3)
    assert (paths.spot[:, 0] == 100).all() and (paths.variance[:, 0] == HESTON.v0).all()
    assert draw(jc.Black(0.2)).variance is None


def test_it_is_a_pure_function_of_its_key():
    np.testing.assert_array_equal(draw().spot, draw(key=jax.random.PRNGKey(0)).spot)
    assert (draw().spot[:, 1:] != draw(key=jax.random.key(1)).spot[:, 1:]).all()


@pytest.mark.parametrize("name", ["SPX 2011", pytest.param("A sum", marks=pytest.mark.slow)])
def test_jit_and_vmap_give_the_plain_paths(name):
    models = [MODELS[name], MODELS[name].replace(kappa=30.0)]
    keys, times = jax.random.split(KEY), np.array([TIMES, [0.1, 0.2, 2.0]])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    batch = jax.jit(jax.vmap(draw))(stacked, keys, times)
    for i, model in enumerate(models):
        np.testing.assert_allclose(batch.spot[i], draw(model, keys[i], times[i]).spot, rtol=1e-7)


@pytest.mark.slow
def test_shard_map_gives_each_device_its_own_paths():
    script = """
import jax, numpy as np, jaxcos as jc
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
model = jc.Bates(0.03, 2.0, 0.05, 1.1, -0.7, 0.5, -0.12, 0.15)
mesh, keys = jax.make_mesh((2,), ("paths",)), jax.random.split(jax.random.key(0))
draw = lambda model, keys: jc.simulate(model, keys[0], [0.5, 1.0], 100, spot=1.0).spot
sharded = jax.shard_map(draw, mesh=mesh, in_specs=(P(), P("paths")), out_specs=P("paths"))
plain = lambda model, keys: jax.numpy.concatenate([draw(model, keys), draw(model, keys[1:])])
def mean(function, keys):
    return jax.jit(jax.value_and_grad(lambda model: function(model, keys).mean()))(model)
expected = jax.tree.leaves(mean(plain, keys))
with jax.set_mesh(mesh):
    found = jax.tree.leaves(mean(sharded, jax.device_put(keys, NamedSharding(mesh, P("paths")))))
np.testing.assert_allclose(found, expected, rtol=1e-7)
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )


@pytest.mark.slow
def test_the_program_of_a_gradient_holds_no_array_for_each_step():
    def temporary_bytes(steps):
        def mean(model):
            return draw(model, paths=10_000, spot=100.0, steps=steps).spot.mean()

        return jax.jit(jax.grad(mean)).lower(HESTON).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10_000) <= 1.1 * temporary_bytes(10)


def test_more_steps_give_other_paths_and_fewer_are_raised_to_one_a_period():
    at_least = {steps: draw(spot=100.0, steps=steps).spot[:, 1] for steps in (1, 4, 5)}
    np.testing.assert_array_equal(at_least[1], at_least[4])
    assert (at_least[4] != at_least[5]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0.5, 0.25]}, "times must increase"),
        ({"times": [0.5, 0.5]}, "times must increase"),
        ({"times": [-0.5, 1.0]}, "times must be finite and >= 0"),
        ({"times": [0.5, np.nan]}, "times must be finite"),
        ({"times": []}, "times must be a list of one or more"),
        ({"times": [[0.5, 1.0]]}, "times must be a list"),
        ({"times": ["2025-01-01"]}, "Market.years"),
        ({"paths": 0}, "paths must be a whole number"),
        ({"paths": 1e3}, "paths must be a whole number"),
        ({"paths": True}, "paths must be a whole number"),
        ({"spot": 100.0, "steps": 0}, "steps must be a whole number"),
        ({"spot": 100.0, "steps": 0.1}, "steps must be a whole number"),
        ({"key": jax.random.split(KEY)}, "key must be one key"),
        ({"spot": -1.0}, "spot must be finite and > 0"),
        ({"spot": [90.0, 100.0]}, "spot must be one number"),
        ({"forward": 100.0}, "needs spot"),
        ({"spot": 100.0, "market": jc.Market(100.0)}, "either market or spot"),
        ({"model": HESTON.replace(rho=2.0)}, "rho"),
        ({"model": HESTON.replace(v0=[0.1, 0.2])}, "jax.vmap"),
        ({"model": jc.TwoAssetBlack(0.2, 0.2, 0.5)}, "spot must be a pair"),
        ({"model": jc.RoughHeston(0.04, 1.5, 0.06, 0.6, -0.7, 0.1)}, "cannot draw RoughHeston"),
        ({"model": OnlyPhi() + jc.Black(0.1)}, "cannot draw OnlyPhi"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(**arguments)


def test_a_seed_is_no_key_and_a_traced_count_is_named():
    with pytest.raises(TypeError, match="key must be a key"):
        draw(key=0)
    with pytest.raises(ValueError, match="paths must be a Python int"):
        jax.jit(lambda paths: draw(paths=paths))(10)


def test_invalid_traced_inputs_give_nan():
    traced = jax.jit(lambda model, times, spot: draw(model, KEY, times, spot=spot).spot)
    times = jnp.array(TIMES)
    assert jnp.isfinite(traced(HESTON, times, 100.0)).all()
    for arguments in [
        (HESTON.replace(kappa=np.inf), times, 100.0),
        (HESTON.replace(v0=-0.1), times, 100.0),
        (HESTON, times[::-1], 100.0),
        (HESTON, times.at[-1].set(np.inf), 100.0),
        (HESTON, times, -1.0),
    ]:
        assert jnp.isnan(traced(*arguments)).all()


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_exports_for_accelerators_in_float32(platform):
    def mean(model, key):
        return draw(model, key).spot.mean()

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.value_and_grad(mean)), platforms=[platform])
        program = export(MODELS["Bates"], KEY).mlir_module()
    assert "f64" not in program and "callback" not in program


@pytest.mark.slow
def test_an_accelerator_draws_the_blocks_of_a_cpu_side_by_side(monkeypatch):
    count = 2**17 + 5
    on_cpu = draw(jc.Black(0.2), paths=count).spot
    assert len(np.unique(on_cpu[:, -1])) == count
    monkeypatch.setattr("jaxcos.simulation.paths.default_platform", lambda: "gpu")
    jc.simulation.api._simulate.clear_cache()
    np.testing.assert_allclose(draw(jc.Black(0.2), paths=count).spot, on_cpu, rtol=1e-13)
