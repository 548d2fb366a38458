"""The pieces of a fit that need no pricer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.optimizers import Optax
from jaxcos.calibration.space import make_space
from jaxcos.calibration.starts import start_vectors, with_fixed
from jaxcos.models.validity import check_model
from jaxcos.numerics.linear import invert


def minimise(errors, params, steps):
    """A user's own loop."""
    solver = optax.chain(jc.levenberg_marquardt(), optax.identity())

    def step(_, carry):
        params, state = carry
        extras = {"residuals": errors(params), "jacobian": jax.jacfwd(errors)(params)}
        updates, state = solver.update(None, state, params, **extras)
        return optax.apply_updates(params, updates), state

    return jax.jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, solver.init(p)))[0])(params)


def test_marquardt_solves_brown_and_dennis_whose_residuals_stay_large():
    # Moré, Garbow and Hillstrom (1981), problem 16.
    t = np.arange(1, 21) / 5

    def errors(p):
        (a, b), c, d = p["line"], p["c"], p["d"]
        return (a + t * b - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2

    found = minimise(errors, {"line": jnp.array([25.0, 5.0]), "c": -5.0, "d": -1.0}, 40)
    assert_allclose(np.sum(errors(found) ** 2), 85822.2, rtol=1e-6)


def test_marquardt_steps_back_from_where_residuals_are_nan():
    found = minimise(lambda x: jnp.log(x / 1e-3), jnp.array([1.0]), 60)
    assert_allclose(found, 1e-3, rtol=1e-10)


def test_invert_matches_numpy_and_survives_a_singular_matrix():
    rng = np.random.default_rng(0)
    for _ in range(20):
        columns = rng.normal(size=(9, 6)) * 10 ** rng.uniform(-4, 4, (1, 6))
        inverse, definite = invert(columns.T @ columns)
        assert definite
        assert_allclose(inverse, np.linalg.inv(columns.T @ columns), rtol=1e-7)
    singular = np.diag([1.0, 2, 0, 4, 5, 6])
    singular[:2, :2] = 1
    inverse, definite = invert(singular)
    assert not definite
    assert_allclose(singular @ inverse @ singular, singular)


def test_coordinates_stay_inside_their_bounds_and_invert():
    rng, size = np.random.default_rng(1), 400
    start = rng.choice([-1, 1], size) * 10 ** rng.uniform(-2, 2, size)
    low, high = (
        start + sign * np.where(rng.random(size) < 0.3, np.inf, 10 ** rng.uniform(0, 2, size))
        for sign in (-1, 1)
    )

    @jax.jit
    def use(point):
        coordinates = Coordinates.around(start, low, high)
        slope = jax.jvp(coordinates.values, (point,), (jnp.ones(size),))[1]
        at_point = coordinates.expand(point)
        return coordinates.values(coordinates.point(start)), at_point.values, at_point.slope, slope

    back, values, slope, by_autodiff = use(rng.normal(0, 10, size))
    inside = np.minimum(start - low, high - start) > 0.02 * np.abs(start)
    assert_allclose(back[inside], start[inside], rtol=1e-9)
    assert np.all((low <= values) & (values <= high))
    assert_allclose(slope, by_autodiff, rtol=1e-9)


@pytest.mark.parametrize("fixed", [{}, {"sigma": 0.9}, {"sigma": 0.9, "theta": 0.05}])
@pytest.mark.parametrize("bounds", [{}, {"sigma": (0.8, 2), "theta": (0.01, 0.3)}])
def test_every_point_under_fellers_condition_meets_it(fixed, bounds):
    start = with_fixed(jc.Heston(0.04, 1.0, 0.04, 1.0, -0.5), fixed)
    space = make_space(start, fixed, bounds, True)

    @jax.jit
    def models(noise):
        coordinates = Coordinates.around(space.vector(start), *space.box())
        point = coordinates.point(space.vector(start))
        return jax.vmap(lambda step: space.model(coordinates.values(point + step)))(noise)

    scale = np.linspace(0, 2, 200)[:, None]
    found = models(scale * np.random.default_rng(2).normal(size=(200, 5 - len(fixed))))
    valid = np.isfinite(found.sigma * found.theta * found.kappa)
    assert valid[0] and valid.mean() > 0.5
    assert np.all((2 * found.kappa * found.theta >= found.sigma**2)[valid])
    for name, (low, high) in bounds.items():
        assert np.all((low <= getattr(found, name)[valid]) & (getattr(found, name)[valid] <= high))


def test_piecewise_arrays_are_fitted_by_element_and_start_times_never():
    model = jc.PiecewiseHeston(0.04, [0, 0.25], [1.0, 2.0], 0.06, 0.6, -0.7)
    space = make_space(model, {}, {}, False)
    assert space.model(np.arange(6.0)) == jc.PiecewiseHeston(0, [0, 0.25], [1, 2], 3, 4, 5)
    longer = with_fixed(model, {"start_times": np.array([0, 0.5, 1])})
    assert longer == jc.PiecewiseHeston(0.04, [0, 0.5, 1], [1, 2, 2], 0.06, 0.6, -0.7)


def test_a_start_that_a_fixed_value_makes_invalid_is_moved():
    start = jc.NIG(alpha=2.0, beta=-6.0, delta=0.5)
    space = make_space(start, {"alpha": 2.0}, {}, False)
    check_model(space.model(np.asarray(jax.jit(start_vectors)([start], space))[0]))


def test_optimisers_are_equal_only_if_made_the_same_way():
    assert Optax(optax.lbfgs()) == Optax(optax.lbfgs())
    assert hash(Optax(optax.adam(0.1))) == hash(Optax(optax.adam(0.1)))
    assert Optax(optax.lbfgs()) != Optax(optax.lbfgs(memory_size=5))
    assert Optax(optax.adam(0.1)) != Optax(optax.adam(0.2))
    assert Optax(optax.adam(0.1)) != Optax(optax.adam(0.1, b1=0.8))
    first, second = (optax.adam(optax.linear_schedule(0.1, 0, n)) for n in (10, 20))
    assert Optax(first) != Optax(second)
    first, second = (optax.adam(lambda step: 0.1) for _ in range(2))
    assert Optax(first) != Optax(second)
