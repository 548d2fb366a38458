"""What every solver must do on the engine, tested through a contract that it prices.

The reference for a transform is the concrete price and its differences. The prices themselves are
checked against independent values beside each contract's own tests.
"""

import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from jaxcos.engine import sizes
from jaxcos.engine import solve as engine
from jaxcos.methods.solver import Solver

slow = pytest.mark.slow
BLACK, HESTON = jc.Black(0.25), jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
BLACKS = jc.TwoAssetBlack(0.25, 0.15, 0.4)
HESTONS = jc.TwoAssetHeston(0.04, 1.5, 0.06, 0.6, 1.0, 0.8, 0.5, -0.6, -0.4)


class Case(NamedTuple):
    model: jc.Model
    contract: object
    method: object = None

    def priced(self, function, model=None, strike=1.05, spot=1.0, maturity=1.0, **keywords):
        """A put, with both assets of a pair in proportion to `spot`."""
        spot = (spot, 0.9 * spot) if isinstance(self.model, jc.TwoAssetModel) else spot
        keywords = {"method": self.method, "contract": self.contract, "call": False} | keywords
        return function(model or self.model, strike, maturity, spot=spot, rate=0.05, **keywords)

    def with_first_parameter(self, value):
        leaves, tree = jax.tree.flatten(self.model)
        return jax.tree.unflatten(tree, [value, *leaves[1:]])

    @property
    def first_parameter(self):
        return jax.tree.leaves(self.model)[0]


#: One for each solver, under a model that compiles soon.
CASES = {
    "series": Case(BLACK, jc.European(), jc.COS(96)),
    "contour": Case(BLACK, jc.European(), jc.LordKahl()),
    "closed form": Case(BLACK, jc.Asian(3, geometric=True)),
    "recursion": Case(BLACK, jc.Barrier(3, 0.8)),
    "finite differences": Case(BLACK, jc.Barrier(lower=0.8)),
    "averaging": Case(BLACK, jc.Asian(3)),
    "boundary": Case(BLACK, jc.American()),
    "quadrature": Case(BLACKS, jc.Basket((0.5, 0.6))),
    "double series": Case(HESTONS, jc.Basket((0.5, 0.6))),
}
#: Other branches of the same solvers, which are too slow to compile under every transform.
FURTHER_CASES = {
    "series and contour": Case(HESTON, jc.European()),
    "numerical φ": Case(jc.RoughHeston(0.04, 1.5, 0.06, 0.6, -0.7, 0.1), jc.European()),
    "derived model": Case(HESTON, jc.ForwardStart(0.5)),
    "differences with a variance": Case(HESTON, jc.Barrier(4, 0.8)),
    "differences with jumps": Case(
        jc.Bates(0.04, 1.5, 0.06, 0.6, -0.7, 1, -0.1, 0.1), jc.American()
    ),
    "averaging with a variance": Case(HESTON, jc.Asian(3)),
    "recursion without dates": Case(jc.NIG(15, -5, 0.5), jc.American()),
    "spread": Case(HESTONS, jc.Basket((1, -1))),
}
each_solver = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
each_case = pytest.mark.parametrize(
    "case", (CASES | FURTHER_CASES).values(), ids=CASES | FURTHER_CASES
)


def slope(function, x, step):
    far, near = (np.subtract(function(x + h), function(x - h)) for h in (2 * step, step))
    return (8 * near - far) / (12 * step)


def test_the_cases_cover_every_solver(monkeypatch):
    def final_classes(cls):
        own = [sub for sub in cls.__subclasses__() if sub.__module__.startswith("jaxcos.")]
        return {final for sub in own for final in final_classes(sub)} or {cls}

    used, make_request = set(), engine._request

    def noting(solvers, sizes):
        used.update(map(type, solvers))
        return make_request(solvers, sizes)

    monkeypatch.setattr(engine, "_request", noting)
    for case in CASES.values():
        case.priced(jc.price, strike=np.ones(0))
    assert used == final_classes(Solver)


@each_solver
def test_no_options_give_empty_results(case):
    strike = np.ones((0, 2))
    assert {field.shape for field in case.priced(jc.price_with_error, strike=strike)} == {(0, 2)}
    greeks = case.priced(jc.greeks, strike=strike)
    assert {leaf.shape[-2:] for leaf in jax.tree.leaves(greeks)} == {(0, 2)}

    def total(model):
        return case.priced(jc.price, model, strike).sum()

    assert not np.any(jax.tree.leaves(jax.jit(jax.grad(total))(case.model)))


@each_solver
def test_invalid_concrete_inputs_are_named(case):
    for name, bad in ("strike", np.nan), ("maturity", -1.0), ("spot", 0.0):
        with pytest.raises(ValueError, match=f"{name}.* must be"):
            case.priced(jc.price, **{name: np.array([1.0, bad])})
    with pytest.raises(ValueError, match=r"parameter .* must be"):
        case.priced(jc.price, case.with_first_parameter(-1.0))


@each_solver
def test_an_expired_option_is_worth_its_payoff_with_no_error(case):
    result = case.priced(jc.price_with_error, strike=np.array([0.5, 1.5]), maturity=0.0)
    underlying = 0.5 + 0.6 * 0.9 if isinstance(case.contract, jc.Basket) else 1.0
    assert_allclose(result.value, [0, 1.5 - underlying], rtol=1e-15)
    assert np.all(result.converged) and np.all(result.error < 1e-14)


@each_solver
def test_tol_is_the_default_method_at_that_tolerance(case):
    by_tol = case.priced(jc.price_with_error, method=None, tol=1e-4)
    by_method = case.priced(jc.price_with_error, method=jc.AdaptiveCOS(1e-4))
    assert_array_equal(by_tol, by_method)
    assert by_tol.converged and abs(by_tol.value - case.priced(jc.price)) <= 1.1e-4
    with pytest.raises(ValueError, match="either tol or method"):
        case.priced(jc.price, method=jc.AdaptiveCOS(), tol=1e-4)


def test_tol_is_taken_wherever_method_is():
    functions = [getattr(jc, name) for name in jc.__all__ if inspect.isfunction(getattr(jc, name))]
    parameters = [inspect.signature(function).parameters for function in functions]
    assert sum("method" in names for names in parameters) == 9
    assert all("tol" in names for names in parameters if "method" in names)


@slow
@each_solver
def test_gradients_under_jit_shard_map_vmap_and_scan_with_invalid_inputs(case):
    """An invalid option is NaN and spoils no gradient. An invalid model spoils only its own."""
    strikes = np.array([[1.05, np.nan], [0.95, 1.0]])

    def total(parameter, spot):
        def add(total, strike):
            model = case.with_first_parameter(parameter)
            result = case.priced(jc.price_with_error, model, strike, spot)
            return total + jnp.nansum(result.value), result

        return lax.scan(add, 0 * parameter, strikes)

    split = PartitionSpec("x")
    batched = jax.vmap(jax.grad(total, (0, 1), has_aux=True))
    sharded = jax.shard_map(
        batched, mesh=Mesh(jax.devices()[:1], ("x",)), out_specs=split, in_specs=split
    )
    good = case.first_parameter
    with jax.numpy_dtype_promotion("strict"):
        gradient, found = jax.jit(sharded)(np.array([good, -1.0]), np.ones(2))

    def prices(parameter=good, spot=1.0):
        model = case.with_first_parameter(parameter)
        return np.asarray(case.priced(jc.price, model, strikes[strikes > 0], spot))

    assert_array_equal(found.converged, [strikes > 0, np.zeros((2, 2))])
    assert_array_equal(np.isnan(found.value), ~found.converged)
    assert_array_equal(np.isnan(found.error), ~found.converged)
    assert_allclose(found.value[0][strikes > 0], prices(), rtol=0, atol=1e-8)
    by_parameter = slope(lambda x: prices(parameter=x).sum(), good, good / 100)
    by_spot = slope(lambda x: prices(spot=x).sum(), 1.0, 3e-3)
    assert_allclose(np.array(gradient)[:, 0], [by_parameter, by_spot], rtol=2e-5)
    assert np.isnan(gradient[0][1])


@slow
@each_solver
def test_second_derivatives_through_map_checkpoint_and_vmap(case):
    def price(spot):
        return case.priced(jc.price, spot=spot)

    def nested(spot):
        return lax.map(jax.checkpoint(jax.vmap(price)), spot[None, None]).sum()

    expected = slope(lambda x: slope(price, x, 5e-3), 1.0, 5e-3)
    assert_allclose(jax.jit(jax.hessian(nested))(jnp.ones(())), expected, rtol=2e-4)


@slow
@each_solver
def test_float32_is_within_its_error(case):
    strikes = np.array([0.9, 1.0, 1.1])
    exact = np.asarray(case.priced(jc.price, strike=strikes))
    with jax.enable_x64(False):
        result = case.priced(jc.price_with_error, strike=strikes, method=None, tol=1e-5)
    assert {result.value.dtype, result.error.dtype} == {np.dtype("float32")}
    assert np.all(result.converged)
    assert np.all(np.abs(np.asarray(result.value) - exact) <= np.asarray(result.error))


@slow
@each_case
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_export_for_gpu_and_tpu(case, monkeypatch):
    monkeypatch.setattr(sizes, "for_default_device", lambda: sizes.ACCELERATOR)
    with jax.enable_x64(False):
        program = jax.jit(lambda model, strike: case.priced(jc.price, model, strike))
        exported = jax.export.export(program, platforms=["cuda", "tpu"])(
            case.model, np.ones(3, "f4")
        )
    text = exported.mlir_module()
    assert "f64" not in text
    assert "callback" not in text
    assert text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]")
