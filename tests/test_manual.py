"""Every Python block of the README and the manual runs. A page's blocks share their names."""

import os
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}
# These pages compile programs that no quick test shares.
SLOW = {"accelerators.md", "calibration.md", "contracts.md", "models.md"}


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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["barrier_vega", "forward_smiles"])
def test_example_draws_its_picture(name, tmp_path):
    script = ROOT / "examples" / f"{name}.py"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", script],
        cwd=tmp_path,
        env=environment,
        check=True,
    )
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
