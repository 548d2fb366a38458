"""Concrete calls: what they compile, and how their options are partitioned into tiles."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.engine.partition import index_matrices, partition
from jaxcos.engine.sizes import Tile

HESTON = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)


@contextlib.contextmanager
def programs_lowered():
    names = []

    def note(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("function", [jc.price, jc.price_with_error, jc.greeks, jc.model_vol])
def test_new_shapes_keywords_and_tolerances_compile_nothing(function):
    function(HESTON, 100.0, 1.0, spot=100.0)
    rng = np.random.default_rng(0)
    on_device = jax.device_put(np.linspace(90, 110, 7))
    with programs_lowered() as lowered:
        for strikes, maturities in [((3,), ()), ((9000,), ()), ((7, 130), (7, 1)), ((90,), (90,))]:
            strike, maturity = rng.uniform(90, 110, strikes), rng.uniform(0.5, 2, maturities)
            function(HESTON.replace(rho=-0.5), strike, maturity, spot=100, rate=0.03)
            function(HESTON, strike, maturity, forward=100.0, method=jc.AdaptiveCOS(1e-7))
        function(HESTON, on_device, [[1], [2]], forward=np.float32(101), discount=[[0.9], [0.8]])
    assert not lowered


def test_the_contour_is_compiled_when_an_option_first_needs_it():
    class Fresh(jc.Black):
        pass

    with programs_lowered() as first:
        jc.price(Fresh(0.2), 1.0, 1.0, forward=1.0)
    with programs_lowered() as second, pytest.warns(jc.AccuracyWarning):
        jc.price(Fresh(0.2), 1.0, 1.0, forward=1.0, method=jc.AdaptiveCOS(1e-20))
    assert (first, second) == (["jit(solve_tile)"], ["jit(solve_tile)"])


def test_fits_share_the_program_of_a_gradient_whatever_is_fixed():
    maturity = np.repeat([0.5, 1.0, 2.0], 5)
    strike = np.tile(np.linspace(0.9, 1.1, 5), 3)
    vols = jc.model_vol(HESTON, strike, maturity, forward=1.0)
    quotes = jc.Quotes(strike=strike, maturity=maturity, forward=1.0, implied_vol=vols)
    jax.grad(lambda rho: jc.price(HESTON.replace(rho=rho), 1.0, 1.0, forward=1.0))(-0.5)
    with programs_lowered() as lowered:
        for fixed in ({}, {"kappa": 1.5}, {"rho": -0.7, "v0": 0.04}):
            fit = jc.calibrate(HESTON.replace(sigma=0.5), quotes, fixed=fixed, loss="price")
            assert fit.model.sigma == pytest.approx(0.6, rel=1e-4)
        jc.calibrate(HESTON, quotes.select(np.arange(600) % 15))
    assert not lowered


@pytest.mark.slow
def test_a_parameter_without_a_derivative_does_not_spoil_the_others():
    class Rooted(jc.Model):
        sigma: float
        extra: float

        def log_cf(self, u, maturity):
            return -0.5 * (self.sigma + self.extra**0.5) ** 2 * maturity * u * (u + 1j)

    vega = jax.grad(lambda s: jc.price(Rooted(s, 0.0), 1, 1, forward=1, method=jc.COS(64)))(0.2)
    assert vega == pytest.approx(np.exp(-0.005) / np.sqrt(2 * np.pi), abs=1e-9)


def test_debugging_aids_and_an_enclosing_trace_change_nothing():
    def value():
        return jc.price(HESTON, [0.9, 1.1], [0.0, 1.0], forward=1.0)

    expected = value()
    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(value(), expected, rtol=0)
    assert_allclose(jax.jit(lambda x: x * value())(2.0), 2 * expected, rtol=1e-15)


def random_options(seed):
    """A tile, the options' shape, and a key that is flat in a third of the cases."""
    rng = np.random.default_rng(seed)
    tile, shape = Tile(*map(int, rng.integers(1, 6, 3))), tuple(rng.integers(1, 9, seed % 4))
    own = shape if seed % 3 == 0 else [n if rng.random() < 0.5 else 1 for n in shape]
    return tile, shape, np.asarray(rng.integers(1, 5, own), float)


@pytest.mark.parametrize("seed", range(40))
def test_every_option_is_put_once_in_a_row_of_its_maturity(seed):
    tile, shape, maturity = random_options(seed)
    maturities = np.broadcast_to(maturity, shape).ravel()
    numbers = np.arange(maturities.size)
    seen, returned = np.zeros(len(numbers)), np.full(len(numbers), -1)
    for part in partition(shape, tile, [maturity]):
        groups, *bounds = part.schedule
        slots = np.arange(np.prod(tile))[part.slots]
        batch, row, _ = np.unravel_index(slots, (tile.batches, tile.rows, tile.width))
        group = np.searchsorted(bounds[: groups + 1], batch, "right") - 1
        first_of_group = np.array(bounds)[group]
        assert np.array_equal(
            part.by_row(maturities)[first_of_group, row], maturities[part.options]
        )
        assert len(set(slots)) == len(slots) and group.max() < groups
        seen[part.options] += 1
        part.store(returned, part.by_option(numbers))
    assert (seen == 1).all()
    assert np.array_equal(returned, numbers)


@pytest.mark.parametrize("seed", range(40))
def test_batches_of_any_shape_keep_to_their_keys_and_limits(seed):
    limits, shape, row_key = random_options(seed)
    batch_key = np.random.default_rng(seed).integers(0, 3, shape[-1:])
    matrices = index_matrices(shape, limits, [batch_key], [row_key])
    batch_keys, row_keys = (np.broadcast_to(key, shape).ravel() for key in (batch_key, row_key))
    assert set(np.concatenate([m.ravel() for m in matrices])) == set(range(len(row_keys)))
    for matrix in matrices:
        assert matrix.shape[0] <= limits.rows and matrix.shape[1] <= limits.width
        assert np.ptp(batch_keys[matrix]) == 0 and not np.ptp(row_keys[matrix], axis=1).any()
