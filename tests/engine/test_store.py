"""Programs kept between processes. A new `Program` object stands in for a new process."""

import errno
import os
import threading

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import jaxcos as jc
from jaxcos.engine import source, store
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
def folder(tmp_path, setting, monkeypatch):
    monkeypatch.setattr(store, "_has_failed", threading.Event())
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


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def test_a_folder_that_cannot_be_written_is_passed_over_quietly(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "write_atomically", failing(OSError(errno.EROFS, "read-only")))
        assert [run(), run()] == [(4, True)] * 2
    assert [run(), run()] == [(4, True), (4, False)]


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (serialize_executable, "serialize"),
        (serialize_executable, "deserialize_and_load"),
        (store, "default_device"),
    ],
)
def test_a_change_in_jax_warns_once_and_turns_the_store_off(folder, monkeypatch, module, name):
    run()
    monkeypatch.setattr(module, name, failing(TypeError("a new argument")))
    with pytest.warns(UserWarning, match=r"cannot keep .*a new argument") as caught:
        assert [run(2), run(1)[0], run(3), run(1)] == [(8, True), 4, (12, True), (4, True)]
    assert len(caught) == 1


def test_an_error_in_the_program_is_not_the_stores(folder):
    with pytest.raises(ZeroDivisionError):
        Program(failing(ZeroDivisionError()))(None, ())
    assert [run(), run()] == [(4, True), (4, False)]


def test_results_may_hold_a_class_that_pickle_cannot_find(folder):
    def returned(_, model):
        return model

    for _ in range(2):

        class Local(jc.Black):
            pass

        assert type(Program(returned)(None, Local(2.0))) is Local
    assert len([*folder.glob("jaxcos-*")]) == 1


def test_functions_that_share_a_name_do_not_share_an_entry(folder):
    programs = [Program(lambda _, x: 2 * x), Program(lambda _, x: 3 * x)]
    assert [program(None, 1.0) for program in programs] == [2, 3]


def test_nothing_is_kept_if_the_package_is_upgraded_during_tracing(folder, monkeypatch):
    monkeypatch.setattr(source, "is_unchanged", lambda: not TRACES)
    assert run() == (4, True) and not [*folder.glob("jaxcos-*")]


def test_the_store_is_not_read_after_an_upgrade(folder, monkeypatch):
    run()
    monkeypatch.setattr(source, "is_unchanged", lambda: False)
    assert run() == (4, True)


def test_a_program_that_jax_has_cached_is_not_copied_to_the_store(folder, setting):
    def sines(_, factor, x):
        return jax.lax.fori_loop(0, 9, lambda _, x: factor * jax.numpy.sin(x).cumsum(), x)

    setting("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX would go on using the folder that it first saw.
    try:
        store._has_failed.set()
        expected = Program(sines)(None, 0.5, np.ones(3))
        assert [*folder.glob("jit_sines*")]
        store._has_failed.clear()
        for _ in range(2):
            np.testing.assert_array_equal(Program(sines)(None, 0.5, np.ones(3)), expected)
    finally:
        compilation_cache.reset_cache()
