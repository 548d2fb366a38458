"""Batches under `vmap`: the values of their members one by one, for bounded work and memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from jaxcos.engine import sizes
from jaxcos.engine.programs import Program
from jaxcos.numerics import ragged
from tests.engine.test_conformance import BLACK, BLACKS, CASES, HESTON, HESTONS

slow = pytest.mark.slow
STRIKES, MATURITIES = np.linspace(0.8, 1.2, 5), np.array([[7 / 365], [0.3], [2.0]])


def unlike_hestons(count):
    low, high = (0.005, 0.2, 0.01, 0.1, -0.95), (0.2, 5, 0.2, 4, -0.1)
    return jc.Heston(*np.random.default_rng(0).uniform(low, high, (count, 5)).T)


def one_by_one(function, *batches):
    count = len(jax.tree.leaves(batches)[0])
    results = [function(*jax.tree.map(lambda x, i=i: x[i], batches)) for i in range(count)]
    return jax.tree.map(lambda *leaves: np.array(leaves), *results)


def assert_trees_close(found, expected, **tolerances):
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(own, other, **tolerances)


def black_call(sigma, strike, maturity):
    total = sigma * jnp.sqrt(maturity)
    d = -jnp.log(strike) / total + total / 2
    return jax.scipy.special.ndtr(d) - strike * jax.scipy.special.ndtr(d - total)


def price(model, strike=STRIKES, maturity=MATURITIES, **keywords):
    return jc.price(model, strike, maturity, forward=1.0, **keywords)


def test_unlike_hestons_in_several_batches_match_the_contour_one_by_one():
    models = unlike_hestons(200)
    found = jax.vmap(lambda m: jc.price_with_error(m, STRIKES, MATURITIES, forward=1.0))(models)
    assert found.converged.all()
    assert (found.terms == 0).any(), "some rows should need the fallback"
    expected = one_by_one(lambda model: price(model, method=jc.LordKahl()), models)
    assert np.all(np.abs(found.value - expected) <= found.error + 1e-14)


@slow
@pytest.mark.parametrize("function", [jc.model_vol, jc.greeks])
def test_vols_and_greeks_of_unlike_hestons(function):
    def of_model(model):
        return function(model, STRIKES, MATURITIES, spot=1.0, rate=0.02)

    models = unlike_hestons(100)
    found = jax.jit(jax.vmap(of_model))(models)
    assert_trees_close(found, one_by_one(of_model, models), rtol=1e-6, atol=1e-7)


def test_nested_vmaps_over_models_maturities_and_strikes_in_any_position():
    sigmas, times = np.array([[0.1, 0.2, 0.9], [0.4, 0.05, 1.5]]), np.array([0.02, 3.0])
    strikes = np.random.default_rng(0).uniform(0.8, 1.2, (3, 2, 4))

    def nested(function):
        by_strike = jax.vmap(function, (None, 1, None), out_axes=-1)
        return jax.vmap(jax.vmap(by_strike, (0, 0, None)), (0, None, 0))(sigmas, strikes, times)

    found = nested(lambda sigma, strike, time: price(jc.Black(sigma), strike, time))
    assert_allclose(found, nested(black_call), rtol=0, atol=1e-10)


@slow
@pytest.mark.parametrize(
    "axes", [(0, None, None), (None, 0, None), (0, 0, 0)], ids=["models", "strikes", "all"]
)
def test_flat_tables(axes):
    rng = np.random.default_rng(1)
    batch = rng.uniform(0.1, 0.8, 70), rng.uniform(0.7, 1.3, (70, 90))
    batch += (rng.choice([0.1, 0.5, 2.0], (70, 90), p=[0.8, 0.1, 0.1]),)
    arguments = [x if axis == 0 else x[0] for x, axis in zip(batch, axes, strict=True)]
    found = jax.vmap(lambda sigma, *terms: price(jc.Black(sigma), *terms), axes)(*arguments)
    assert_allclose(found, jax.vmap(black_call, axes)(*arguments), rtol=0, atol=1e-10)


@slow
def test_gradients_inside_and_outside_vmap():
    sigmas = np.array([0.1, 0.3, 1.2])

    def total(sigma):
        return price(jc.Black(sigma)).sum()

    expected = jax.vmap(jax.grad(lambda x: black_call(x, STRIKES[None], MATURITIES).sum()))(sigmas)
    assert_allclose(jax.vmap(jax.grad(total))(sigmas), expected, rtol=1e-7)
    assert_allclose(jax.grad(lambda x: jax.vmap(total)(x).sum())(sigmas), expected, rtol=1e-7)


@slow
def test_greeks_of_models_whose_array_parameters_differ():
    def greeks(sigma, v0):
        model = jc.PiecewiseHeston(
            v0, [0, 0.5], kappa=1.5, theta=[0.04, 0.08], sigma=sigma, rho=-0.6
        )
        return jc.greeks(model, STRIKES, MATURITIES, spot=1.0)

    batch = np.array([[0.3, 0.9], [2.0, 0.5], [0.7, 0.7]]), np.array([0.02, 0.1, 0.05])
    assert_trees_close(jax.vmap(greeks)(*batch), one_by_one(greeks, *batch), rtol=1e-6, atol=1e-7)


@slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_solver_with_unlike_models_and_spots(case):
    def priced(parameter, spot):
        model = case.with_first_parameter(parameter)
        return case.priced(jc.price, model, STRIKES[::2], spot, MATURITIES[1:])

    batch = case.first_parameter * np.array([0.5, 1.0, 2.0]), np.array([0.9, 1.0, 1.1])
    assert_allclose(jax.vmap(priced)(*batch), one_by_one(priced, *batch), rtol=0, atol=1e-7)


@slow
def test_a_model_may_close_over_a_member_of_the_batch_and_search_an_array():
    def priced(sigma):
        class Closure(jc.Model):
            scale: float

            def log_cf(self, u, maturity):
                # JAX 0.12 defines `searchsorted` by other operations, and it is 1 here.
                one = jnp.searchsorted(jnp.array([0.0, 50.0]), maturity)
                return -0.5 * one * self.scale * sigma * maturity * (u * u + 1j * u)

        return price(Closure(sigma), 1.1, 0.5)

    sigmas = np.array([0.1, 0.4])
    assert_allclose(jax.jit(jax.vmap(priced))(sigmas), black_call(sigmas, 1.1, 0.5), atol=1e-10)


def test_a_batch_of_no_models_or_of_one():
    batched = jax.vmap(lambda sigma: price(jc.Black(sigma), method=jc.COS()))
    assert jax.eval_shape(batched, np.ones(0)).shape == (0, 3, 5)
    assert_allclose(
        batched(np.array([0.3]))[0], black_call(0.3, STRIKES[None], MATURITIES), atol=1e-10
    )


@slow
def test_the_work_arrays_do_not_grow_with_the_batch():
    def bytes_an_option(count):
        program = jax.jit(jax.vmap(price)).lower(unlike_hestons(count)).compile()
        return program.memory_analysis().temp_size_in_bytes / (count * STRIKES.size * 3)

    # The fields of a solution and the inputs, all broadcast, take about this much.
    assert bytes_an_option(100_000) < 100


@slow
def test_a_fit_that_has_finished_sums_no_series_while_the_others_go_on(monkeypatch, request):
    summed = []

    def counting(counts, running_total=ragged._running_total):
        jax.debug.callback(summed.append, counts.sum())
        return running_total(counts)

    monkeypatch.setattr(ragged, "_running_total", counting)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    quotes = jc.Quotes(strike=STRIKES, maturity=1.0, forward=1.0, implied_vol=0.3 - 0.1 * STRIKES)
    fits = jax.jit(jax.vmap(lambda start: jc.calibrate(jc.Black(start), quotes, method=jc.SWIFT())))

    def blocks_summed(*starts):
        summed.clear()
        assert_allclose(fits(np.array(starts)).model.sigma, 0.2, rtol=1e-6)
        jax.effects_barrier()
        return sum(summed)

    near, far = blocks_summed(0.2, 0.2), blocks_summed(2.0, 2.0)
    assert far > 2 * near > 0
    assert blocks_summed(0.2, 2.0) == (near + far) / 2


@pytest.fixture
def sequential_steps(monkeypatch):
    """The function that counts the launches and loop iterations of a call on an accelerator."""
    steps = []

    def counting(loop, body_position):
        def counted_loop(*arguments, **keywords):
            def body(*state):
                jax.debug.callback(lambda: steps.append(1))
                return arguments[body_position](*state)

            before, after = arguments[:body_position], arguments[body_position + 1 :]
            return loop(*before, body, *after, **keywords)

        return counted_loop

    def launch(*arguments, call=Program.__call__):
        steps.append(1)
        return call(*arguments)

    monkeypatch.setattr(sizes, "for_default_device", lambda: sizes.ACCELERATOR)
    monkeypatch.setattr(Program, "__call__", launch)
    for name, body_position in ("while_loop", 1), ("fori_loop", 2), ("scan", 0):
        monkeypatch.setattr(lax, name, counting(getattr(lax, name), body_position))

    def count(function, *arguments):
        steps.clear()
        jax.block_until_ready(function(*arguments))
        jax.effects_barrier()
        return len(steps)

    # Programs from before hold no counter, and those from here must not outlive it.
    jax.clear_caches()
    yield count
    jax.clear_caches()


def two_assets(model, strikes, maturity=1.0):
    return jc.price(model, strikes, maturity, spot=(1.0, 0.9), contract=jc.Basket((0.5, 0.6)))


#: Each takes a vector of numbers near 1.
BATCHES = {
    "models": jax.jit(jax.vmap(lambda x: price(HESTON.replace(sigma=x)))),
    "vols": jax.jit(
        jax.vmap(lambda x: jc.model_vol(jc.Black(0.2 * x), STRIKES, MATURITIES, forward=1.0))
    ),
    "a flat table": jax.jit(lambda x: price(BLACK, x, x)),
    "Americans": jax.jit(
        lambda x: jc.price(BLACK, x, x, spot=1.0, rate=0.05, call=False, contract=jc.American())
    ),
    "lognormal baskets": jax.jit(lambda x: two_assets(BLACKS, x)),
    "two-asset strikes": jax.jit(lambda x: two_assets(HESTONS.replace(sigma=0.05), x)),
    "cumulants": lambda x: jc.cumulants(BLACK, x),
}


@slow
@pytest.mark.parametrize("function", BATCHES.values(), ids=BATCHES)
def test_an_accelerators_sequential_steps_do_not_grow_with_the_batch(function, sequential_steps):
    small = np.linspace(0.9, 1.1, 600)
    few, many = (sequential_steps(function, x) for x in (small, np.repeat(small, 4)))
    assert 0 < many <= few + 2


@slow
def test_an_accelerator_takes_a_long_series_in_few_steps(sequential_steps):
    def priced(terms):
        return jax.jit(lambda model: price(model, 1.0, 1.0, method=jc.COS(terms)))

    assert_array_equal([sequential_steps(priced(n), BLACK) for n in (24, 1500, 4096)], [1, 1, 3])
