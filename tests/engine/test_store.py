"""Programs kept between processes. A new `Program` object stands in for a new process."""

import os

import jax
import numpy as np
import pytest

import jaxcos as jc
from jaxcos.engine.programs import Program

TRACES = []


def scaled(key, model, x):
    TRACES.append(key)
    return key * x * model.log_cf(np.array([1j]), 1.0).real


def run(key=1, model=jc.Black(2.0)):  # noqa: B008
    """The result in a new process, and whether that had to trace."""
    TRACES.clear()
    return float(Program(scaled)(key, model, np.ones(1))[0]), bool(TRACES)


@pytest.fixture
def setting():
    before = dict(jax.config.values)
    changed = []
    yield lambda name, value: (changed.append(name), jax.config.update(name, value))
    for name in changed:
        jax.config.update(name, before[name])


@pytest.fixture
def folder(tmp_path, setting):
    setting("jax_compilation_cache_dir", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_kept_program_is_not_traced_again_unless_it_differs(folder):
    assert [run(), run(), run(3), run(3)] == [(4, True), (4, False), (12, True), (12, False)]
    with jax.enable_x64(False):
        assert Program(scaled)(1, jc.Black(2.0), np.ones(1, "float32")).dtype == "float32"
    assert folder.stat().st_mode & 0o077 == 0


def test_nothing_is_written_unless_the_cache_is_on(folder, setting):
    setting("jax_enable_compilation_cache", False)
    assert [run(), run()] == [(4, True)] * 2 and not folder.exists()


@pytest.mark.parametrize("keep", [0, 10, 100, -9])
def test_a_truncated_entry_is_repaired(folder, keep):
    run()
    (entry,) = folder.glob("jaxcos-*")
    entry.write_bytes(entry.read_bytes()[:keep])
    assert [run(), run()] == [(4, True), (4, False)]


def test_a_users_model_is_known_by_its_code_and_not_its_name(folder):
    def model(factor):
        class Changing(jc.Black):
            def log_cf(self, u, maturity):
                return factor * super().log_cf(u, maturity)

        return Changing(2.0)

    assert [run(1, model(factor))[0] for factor in (1.0, 2.0, 1.0)] == [4, 8, 4]
    assert len([*folder.glob("jaxcos-*")]) == 2


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_what_others_can_write_is_not_trusted(folder):
    run()
    (entry,) = folder.glob("jaxcos-*")
    entry.chmod(0o666)
    assert run() == (4, True) and entry.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write to the cache folder"):
        assert [run(), run(2)] == [(4, True), (8, True)]
    assert [*folder.glob("jaxcos-*")] == [entry]


def test_the_least_recently_used_entries_make_room(folder, setting):
    run(2)
    (first,) = folder.glob("jaxcos-*")
    run(3)
    for age, entry in enumerate(sorted(folder.glob("jaxcos-*"), key=lambda e: e != first)):
        os.utime(entry, (age, age))
    setting("jax_compilation_cache_max_size", int(2.5 * first.stat().st_size))
    assert [run(key)[1] for key in (2, 4, 2, 4, 3)] == [False, True, False, False, True]
