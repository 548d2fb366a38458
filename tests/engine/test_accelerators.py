"""Float32, export for other platforms, and several devices. Nothing here runs on a GPU or TPU."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcos as jc
from jaxcos.engine import sizes
from tests.independent import padded, records

SINGLE = jc.AdaptiveCOS(1e-5)
HESTON = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
SHARDING = Path(__file__).parents[2] / "examples" / "sharding.py"


@pytest.mark.parametrize("name", ["Black", "Heston", "Bates", "DoubleHeston"])
def test_float32_prices(name):
    with jax.enable_x64(False):
        for record in records("market", model=name):
            model, strikes = getattr(jc, name)(**record["params"]), padded(record["strikes"])
            result = jc.price_with_error(
                model, strikes, record["maturity"], forward=1.0, call=False, method=SINGLE
            )
            assert result.value.dtype == np.float32
            assert np.all(abs(np.asarray(result.value) - padded(record["puts"])) <= result.error)
            assert np.all(result.error <= 1e-5 * np.maximum(strikes, 1))


@pytest.mark.slow
def test_float32_gradients():
    jacobian = jax.jit(
        jax.jacfwd(lambda m, k, t: jc.price(m, k, t, forward=1.0, call=False, method=SINGLE))
    )
    with jax.enable_x64(False):
        for record in records("market", model="Heston"):
            strikes = padded(record["strikes"])
            found = jacobian(jc.Heston(**record["params"]), strikes, record["maturity"])
            for name, expected in record["gradients"].items():
                assert np.all(
                    abs(getattr(found, name) - padded(expected)) <= 1e-3 * strikes.clip(1)
                )


@pytest.mark.parametrize("function", [jc.price, jc.greeks, jc.model_vol])
@pytest.mark.slow
def test_export_for_accelerators(function, monkeypatch):
    monkeypatch.setattr(sizes, "for_default_device", lambda: sizes.ACCELERATOR)
    with jax.enable_x64(False):
        program = jax.jit(lambda m, k, t: function(m, k, t, spot=1.0, rate=0.01, method=SINGLE))
        exported = jax.export.export(program, platforms=["cuda", "tpu"])(
            HESTON, np.ones(77, np.float32), np.ones(77, np.float32)
        )
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert "f64" not in text
    assert "callback" not in text


def start(*arguments, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = str(SHARDING.parents[1])
    command = [sys.executable, SHARDING, *arguments]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)


@pytest.mark.slow
def test_sharded_runs_give_the_single_device_numbers(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = ["--coordinator", address, "--processes", "2", "--process"]
    runs = [
        start("--output", tmp_path / "0.npz", *cluster, "0", devices=2),
        start("--output", tmp_path / "1.npz", *cluster, "1", devices=2),
    ]
    try:
        assert [run.wait(timeout=600) for run in runs] == [0, 0]
    finally:
        for run in runs:
            run.kill()

    with np.load(tmp_path / "0.npz") as sharded:
        assert sharded["devices"] == 4
        options = {"strike": sharded["strike"], "maturity": sharded["maturity"], "forward": 100.0}
        rows = zip(sharded["scenarios"].T, sharded["prices"], sharded["fits"].T, strict=True)
        for scenario, prices, fit in rows:
            alone = jc.price(jc.Heston(*scenario), **options)
            np.testing.assert_allclose(prices, alone, rtol=0, atol=1e-12)
            model = jc.calibrate(jc.Heston, jc.Quotes(**options, price=prices, call=True)).model
            np.testing.assert_allclose(fit, jax.tree.leaves(model), rtol=1e-6)
            np.testing.assert_allclose(fit, scenario, rtol=1e-6)


def test_the_sizes_follow_the_default_device():
    assert sizes.for_default_device() is sizes.CPU
    with jax.default_device(jax.devices("cpu")[0]):
        assert sizes.for_default_device() is sizes.CPU
    with jax.default_device("gpu"):
        assert sizes.for_default_device() is sizes.ACCELERATOR


def test_a_cpu_as_default_device_gets_its_own_sizes_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sizes.for_default_device() is sizes.ACCELERATOR
    for cpu in "cpu", jax.devices("cpu")[0]:
        with jax.default_device(cpu):
            assert sizes.for_default_device() is sizes.CPU


@pytest.mark.slow
def test_sharded_strikes_give_sharded_prices():
    script = """
import jax, numpy as np, jaxcos as jc
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
strike, model = np.linspace(0.8, 1.2, 8), jc.Black(0.2)
split = NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec("x"))
found = jc.price(model, jax.device_put(strike, split), np.array([[1.0], [2.0]]), forward=1.0)
assert found.sharding.shard_shape(found.shape) == (2, 2)
vols = jc.implied_vol(found, strike, np.array([[1.0], [2.0]]), forward=1.0)
assert abs(np.asarray(vols) - 0.2).max() < 1e-9
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_path_contracts_run_on_several_devices():
    script = """
import jax, numpy as np, jaxcos as jc
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
mesh, split = jax.make_mesh((2,), ("x",)), PartitionSpec("x")
strikes = np.linspace(90, 110, 4)
def price(strikes):
    return jc.price(jc.Black(0.2), strikes, 1.0, spot=100.0, contract=jc.Barrier(4, 80.0))
sharded = jax.device_put(strikes, NamedSharding(mesh, split))
for function in price, jax.shard_map(price, mesh=mesh, in_specs=split, out_specs=split):
    np.testing.assert_allclose(jax.jit(function)(sharded), price(strikes), atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
