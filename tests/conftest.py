import gc
import os
from pathlib import Path

import jax
import pytest

from jaxcos.engine import store

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"


def pytest_collection_finish():
    """Tracing makes many objects, so by default Python would search for cycles very often."""
    gc.freeze()
    gc.set_threshold(100_000)  # New objects between searches. The default is 2,000 or fewer.


@pytest.fixture(scope="session", autouse=True)
def programs_shared_between_workers(tmp_path_factory, worker_id):
    """Nearly all of the suite's time is compilation, so its workers share one cache.

    Several runs share one too if JAXCOS_TEST_CACHE names a folder. JAX's own variable would also
    reach the subprocesses with which the tests check where the command line keeps its cache.
    """
    folder = os.environ.get("JAXCOS_TEST_CACHE")
    if not folder and worker_id != "master":
        folder = str(tmp_path_factory.getbasetemp().parent / "programs")
    if folder and jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", folder)
        # JAX's default of a second would leave out the suite's many smaller programs.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        # The suite's programs would not all fit in the store's default size.
        store._DEFAULT_MAX_BYTES = 4 << 30


@pytest.fixture(scope="session")
def market():
    """The folder of real market data, which its owners' licences keep out of the repository."""
    if not MARKET.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the market data in {MARKET}")
        pytest.skip("the market data is not distributed with the project")
    return MARKET
