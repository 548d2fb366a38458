import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"


@pytest.fixture(scope="session", autouse=True)
def programs_shared_between_workers(tmp_path_factory, worker_id):
    """Nearly all of the suite's time is compilation."""
    base = tmp_path_factory.getbasetemp()
    if jax.config.jax_compilation_cache_dir is None and worker_id != "master":
        jax.config.update("jax_compilation_cache_dir", str(base.parent / "programs"))


@pytest.fixture(scope="session")
def market():
    """The folder of real market data, which its owners' licences keep out of the repository."""
    if not MARKET.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the market data in {MARKET}")
        pytest.skip("the market data is not distributed with the project")
    return MARKET
