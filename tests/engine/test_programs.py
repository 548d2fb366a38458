"""Compiled programs in one process: their arguments, what tells them apart, and their memory."""

import dataclasses
import enum
import functools
import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxcos as jc
from jaxcos import checks
from jaxcos.checks import Interval
from jaxcos.engine import program_cache, programs, store
from jaxcos.engine.overrides import Override
from jaxcos.engine.programs import Program
from jaxcos.engine.signatures import describe

# Long enough never to be reached unless a test is about to fail.
TIMEOUT = 60


@pytest.fixture
def built(monkeypatch):
    """A weak reference to each program that is built. Other tests' programs are left alone."""
    references = []
    load_or_compile = store.load_or_compile

    def recording(*arguments):
        compiled = load_or_compile(*arguments)
        references.append(weakref.ref(compiled))
        return compiled

    monkeypatch.setattr(programs, "_cache", program_cache.ProgramCache())
    monkeypatch.setattr(store, "load_or_compile", recording)
    return references


def alive(references):
    gc.collect()
    return sum(reference() is not None for reference in references)


@Program
def identity(_, numbers):
    return numbers


def new_model():
    class Redefined(jc.Black):
        pass

    return Redefined(0.2)


class Wide(Interval):
    pass


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Holder:
    value: object


# Arguments


@pytest.mark.parametrize("x64", [True, False])
def test_numbers_keep_their_kind(x64):
    numbers = (1.5, -3, True, np.arange(4).reshape(2, 2), np.array([False, True]), np.float32(2))
    with jax.enable_x64(x64):
        results = identity(None, numbers)
    real = "float64" if x64 else "float32"
    assert [result.dtype for result in results] == [real, "int32", "bool", "int32", "bool", real]
    for result, number in zip(results, numbers, strict=True):
        np.testing.assert_array_equal(result, number)


def test_equal_numbers_of_different_kinds_have_their_own_programs(built):
    numbers = (1.0, np.array(1.0), 1, np.int64(1), True)
    assert [identity(None, number).dtype.kind for number in numbers] == [*"ffiib"]
    assert len(built) == 3


@pytest.mark.parametrize(("x64", "largest"), [(True, 2**31 - 1), (False, 2**24)])
def test_an_integer_arrives_exactly_or_not_at_all(x64, largest):
    with jax.enable_x64(x64):
        assert int(identity(None, largest)) == largest
        with pytest.raises(OverflowError):
            identity(None, largest + 1)


# Keys


@pytest.mark.parametrize("wrap", [lambda key: key, lambda key: (1, (key,)), Holder])
def test_equal_keys_of_different_classes_have_their_own_programs(built, wrap):
    for key in 2 * [Interval(0, 1), Wide(0, 1), (0, 1, False), (0, True, False)]:
        identity(wrap(key), 1.0)
    assert len(built) == 4


@pytest.fixture
def in_package(monkeypatch):
    """A decorator that makes a class one of the package's."""

    def adopt(cls):
        cls.__module__, cls.__qualname__ = checks.__name__, cls.__name__
        monkeypatch.setattr(checks, cls.__name__, cls, raising=False)
        return cls

    return adopt


def test_the_packages_own_values_have_distinct_names_without_addresses(in_package):
    @in_package
    class Side(enum.Enum):
        CALL = 1
        PUT = 2

    @in_package
    @dataclasses.dataclass(frozen=True)
    class Solver:
        setting: object = dataclasses.field(repr=False)

    @in_package
    @jax.tree_util.register_static
    class Count(int):
        pass

    @in_package
    class Pair(NamedTuple):
        first: object
        second: object

    values = [None, 1, 1.0, True, "1", (1, 2), Pair(1, 2), Count(1), Side.CALL, Side.PUT]
    values += [jc.price, jc.greeks, jc.Black, jc.COS(64), jc.COS(65), jc.ClassicCOS(64)]
    values += [np.float32, np.dtype("float32"), np.float32(1), frozenset("ab")]
    trees = [Pair(1.0, Count(1)), Pair(1.0, Count(2)), (1.0, Count(1)), {"a": 1.0}, {"b": 1.0}]
    trees += [jc.Black(0.2), jc.Barrier(dates=2, lower=1.0), jc.Barrier(dates=2, upper=1.0)]
    values += map(jax.tree.structure, trees)
    descriptions = [describe(Solver(value)) for value in values]
    assert len({description.text for description in descriptions}) == len(values)
    for description in descriptions:
        assert not description.user_code and "0x" not in description.text


def test_a_users_code_is_found_wherever_it_is():
    class Method(jc.COS):
        pass

    class Plain(tuple):
        pass

    imitation = functools.wraps(jc.price)(lambda: None)
    for value in (Method(), Wide(), Plain(), Holder(1), new_model(), alive, imitation, object()):
        for key in (value, (1, [value]), Interval(value)):
            assert describe(key).user_code, key
    for numbers in (new_model(), Wide(), Holder(1)):
        assert describe(jax.tree.structure((1.0, {"a": numbers}))).user_code, numbers


# Memory


def test_redefining_a_class_keeps_a_bounded_number_of_programs(built):
    kept = program_cache.MAX_RECENT_DEFINITIONS
    identity(None, jc.Black(0.2))
    for _ in range(2 * kept):
        identity(None, new_model())
    assert alive(built) == 1 + kept and built[0]() is not None


def test_a_loop_over_many_classes_compiles_each_at_most_twice(built):
    models = [new_model() for _ in range(program_cache.MAX_RECENT_DEFINITIONS + 2)]
    for model in 5 * models:
        identity(None, model)
    assert len(built) <= 2 * len(models)


def test_keys_that_never_repeat_keep_a_bounded_number_of_programs(built, monkeypatch):
    monkeypatch.setattr(program_cache, "MAX_PROGRAMS", 2)
    for key in range(4):
        identity(key, 1.0)
    assert alive(built) == 2


@pytest.mark.slow  # It clears the programs that later tests would share.
def test_jax_clear_caches_frees_the_programs(built):
    identity(None, 1.0)
    identity(None, new_model())
    assert alive(built) == 2
    jax.clear_caches()
    assert alive(built) == 0 and identity(None, 1.0) == 1


# Threads


def test_four_threads_compile_once_and_restore_the_settings(built):
    start = threading.Barrier(4, timeout=TIMEOUT)
    settings = dict(jax.config.values)

    def call(number):
        start.wait()
        return float(identity(None, number))

    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(call, [1.0, 2.0, 3.0, 4.0])] == [1, 2, 3, 4]
    assert len(built) == 1 and gc.isenabled() and jax.config.values == settings


def test_different_programs_compile_at_the_same_time():
    both_tracing = threading.Barrier(2, timeout=TIMEOUT)

    @Program
    def waiting(key, number):
        both_tracing.wait()
        return key * number

    with ThreadPoolExecutor(2) as pool:
        assert [*pool.map(waiting, [2, 3], [1.0, 1.0])] == [2, 3]
    assert gc.isenabled()


def test_a_setting_is_restored_by_the_last_to_leave():
    values = ["the user's"]
    override = Override(lambda: values[-1], values.append, "temporary")
    with override:
        with override:
            pass
        assert values[-1] == "temporary"
    assert values == ["the user's", "temporary", "the user's"]
    with override:
        values.append("the user's new one")
    assert values[-1] == "the user's new one"
