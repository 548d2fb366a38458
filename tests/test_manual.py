"""Every Python block of the README and the manual runs. A page's blocks share their names."""

import os
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcos as jc

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}
# These pages compile programs that no quick test shares.
SLOW = {
    "accelerators.md",
    "calibration.md",
    "contracts.md",
    "markets.md",
    "models.md",
    "simulation.md",
}


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page in SLOW)) for page in PAGES]
)
def test_page_runs_and_gives_finite_numbers(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", script)
    with jax.numpy_rank_promotion("allow"):
        for number, block in enumerate(PAGES[page], 1):
            exec(compile(block, f"{page}, block {number}", "exec"), vars(script))
    assert "jc" in vars(script)
    for name, value in vars(script).items():
        if isinstance(value, jax.Array):
            assert jax.numpy.isfinite(value).all(), name


def run_example(name, folder, *arguments):
    script = ROOT / "examples" / f"{name}.py"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", script, *arguments],
        cwd=folder,
        env=environment,
        check=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["autocallable", "barrier_vega", "delta_hedge", "forward_smiles"])
def test_example_draws_its_picture(name, tmp_path):
    run_example(name, tmp_path)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_training_set_pairs_each_model_with_its_vols(tmp_path):
    run_example("training_set", tmp_path, "2500")
    shards = []
    for path in sorted((tmp_path / "training_set").iterdir()):
        with np.load(path) as arrays:
            shards.append(dict(arrays))
    assert [shard["vols"].shape for shard in shards] == [(2000, 11, 13), (500, 11, 13)]
    for shard in shards:
        assert np.isfinite(shard["vols"]).all()
        options = shard["strikes"], shard["maturities"][:, None]
        last = jc.Heston(*shard["parameters"][-1])
        expected = jc.model_vol(last, *options, forward=1.0, method=jc.LordKahl())
        np.testing.assert_allclose(shard["vols"][-1], expected, rtol=0, atol=1e-7)
