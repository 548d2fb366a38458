"""American options under Black, against published values, QuantLib, a tree and differences."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec

import jaxcos as jc
from jaxcos.methods.american.discretisation import COARSE, FINE, Discretisation
from jaxcos.methods.american.inverse import Cause
from jaxcos.methods.american.value import (
    BlackOptions,
    european_price,
    exercise_boundary,
    price_at,
    price_bounds,
    price_on_boundary,
    take_boundaries,
)
from jaxcos.pricing.contracts.american import prices_of
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.pricing.vols import vols_and_causes
from tests.american_peers import quantlib_option, tree_put

slow = pytest.mark.slow
FINEST = Discretisation(nodes=44, points=48, price_points=96, digits=13, boundaries=2)
# Every call is padded to this length, so that each program compiles once.
TILE = 16


@pytest.fixture(autouse=True)
def strict_types():
    with jax.numpy_dtype_promotion("strict"):
        yield


def options_of(*rows):
    *numbers, call = np.array(rows, float).T
    return BlackOptions(*numbers, call.astype(bool))


def in_tiles(function, arrays, *rest):
    count = len(jax.tree.leaves(arrays)[0])
    rows = np.minimum(np.arange(count + -count % TILE), count - 1).reshape(-1, TILE)
    tiles = [function(jax.tree.map(lambda x, row=row: x[row], arrays), *rest) for row in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *tiles)


def price(options, tol=1e-5):
    """Values, errors and convergence from the solvers, for valid options that have not expired."""
    allowed = tol * scale(options)
    value, error = prices_of(options, allowed)
    return value, error, error <= allowed


def public_price(option, tol):
    """The same for one option of any kind, through the public function."""
    spot, strike, maturity, rate, dividend, sigma, call = option
    terms = {"spot": spot, "rate": rate, "dividend": dividend, "call": call, "tol": tol}
    result = jc.price_with_error(jc.Black(sigma), strike, maturity, contract=jc.American(), **terms)
    return result.value, result.error, result.converged


def vol_and_cause(quote, options):
    """What `implied_vol` gives, and the cause of each NaN, which it reports only in a warning."""
    market = MarketKeywords(options.spot, options.rate, options.dividend, None, None)
    inputs = Inputs.of(options.strike, options.maturity, market, options.call, jc.American())
    return vols_and_causes(quote, inputs)


def finest(options):
    with np.errstate(all="ignore"):
        return price_at(options, FINEST)


def scale(options):
    """discount × max(F, K), of which a tolerance is a fraction."""
    spot = options.spot * np.exp(-options.dividend * options.maturity)
    return np.maximum(spot, options.strike * np.exp(-options.rate * options.maturity))


def log_boundaries(options):
    boundary = exercise_boundary(options.boundary_inputs(), FINE)
    levels = boundary.parameters.log_start - boundary.parameters.eta * boundary.y
    return np.where(boundary.exists, levels, 0).reshape(2, -1)


def random_options(kind, count=64):
    """Calls and puts around the money, next to a boundary, and where the drift leads to one."""
    rng = np.random.default_rng(len(kind))

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    if kind == "ordinary":
        maturity, sigma = np.ceil(spread(7, 1100)) / 365, spread(0.1, 0.6)
        r, q = rng.uniform(0, 0.1, (2, count))
        q = np.choose(rng.integers(0, 4, count), [0, r, q, q])
    elif kind == "extreme":
        maturity, sigma, r = spread(1e-5, 30), spread(1e-4, 3), spread(1e-5, 0.2)
        q = np.choose(rng.integers(0, 4, count), [0, r, spread(1e-5, 0.2), -spread(1e-5, 0.05)])
    else:
        maturity, sigma, r = spread(0.05, 15), spread(0.03, 0.6), -spread(1e-3, 0.05)
        q = r - spread(1e-3, 0.08)
    ones, call, deviation = np.ones(count), rng.random(count) < 0.5, sigma * np.sqrt(maturity)
    levels = log_boundaries(BlackOptions(ones, ones, maturity, r, q, sigma, ones < 0))
    level = np.where(rng.random(count) < 0.4, levels.min(0), levels[0])
    places = [
        deviation * rng.normal(size=count),
        level + deviation * spread(1e-6, 1) * rng.choice([-1, 1, 1], count),
        level + (q - r) * maturity * rng.random(count) + deviation * rng.normal(size=count),
    ]
    spot = 100 * np.exp(np.choose(rng.integers(0, 3, count), places))
    spot, strike, r, q = np.where(call, [100 * ones, spot, q, r], [spot, 100 * ones, r, q])
    return BlackOptions(spot, strike, maturity, r, q, sigma, call)


def test_inputs_that_broke_other_libraries():
    options = options_of(
        (100, 80, 3, -0.05, 0, 0.03, True),
        (100, 100, 180 / 365, 0.05, 0.02, 0.001, False),
        (90, 100, 1, 0.05, 0, 0, False),
    )
    value, _, converged = price(options)
    assert converged.all()
    np.testing.assert_allclose(value, [20, 0.0006131, 10], rtol=0, atol=5e-8)


@slow
def test_against_quantlib():
    options = random_options("ordinary")
    rows = zip(*options._replace(maturity=np.round(options.maturity * 365)), strict=True)
    expected = np.array([quantlib_option(*row).NPV() for row in rows])
    difference = np.abs(price(options, 1e-10)[0] - expected) / scale(options)
    # These are QuantLib's own errors, which are largest next to the boundary.
    assert np.median(difference) < 1e-10
    assert difference.max() < 1e-7


def test_two_boundaries_against_a_tree():
    markets = [(1, -0.01, -0.04, 0.2), (5, -0.005, -0.01, 0.2), (8, -0.03, -0.06, 0.08)]
    rows = itertools.product([15, 35, 50, 65, 80, 100], markets)
    puts = options_of(*((spot, 100, *market, False) for spot, market in rows))
    expected = (tree_put(*puts[:6], 3000) + tree_put(*puts[:6], 3001)) / 2
    assert np.sum(expected > european_price(puts) + 0.02) >= 10
    np.testing.assert_allclose(price(puts)[0], expected, rtol=0, atol=1.5e-3)

    spot, strike, maturity, rate, dividend, sigma, call = puts
    calls = BlackOptions(strike, spot, maturity, dividend, rate, sigma, ~call)
    np.testing.assert_allclose(price(calls)[0], expected, rtol=0, atol=1.5e-3)


@slow
@pytest.mark.parametrize("kind", ["ordinary", "extreme", "negative rates"])
def test_the_error_never_understates(kind):
    options = random_options(kind)
    expected, reference_error = finest(options)
    for tol, share in [(1e-5, 1), (1e-7, 1), (1e-9, 0.95), (1e-14, 0)]:
        value, error, converged = price(options, tol)
        assert np.all(np.abs(value - expected) <= error + np.minimum(reference_error, error))
        np.testing.assert_array_equal(converged, error <= tol * scale(options))
        assert converged.mean() >= share
    assert not converged.all()


def test_limits_with_closed_forms():
    a = 2 * 0.1 / 0.2**2
    perpetual = 100 / (1 + a) * (90 * (1 + a) / (100 * a)) ** -a
    wait = np.log(0.1 * 60 / (0.04 * 100)) / (0.1 - 0.04)
    certain = 100 * np.exp(-0.04 * wait) - 60 * np.exp(-0.1 * wait)
    cases = {
        (90, 100, 300, 0.1, 0, 0.2, False): perpetual,
        (60, 100, 10, 0.04, 0.1, 0, False): certain,
        (60, 100, 10, 0.04, 0.1, 1e-8, False): certain,
        (110, 100, 0, 0.05, 0.1, 0.2, True): 10,
        (110, 100, 0, 0.05, 0.1, 0.2, False): 0,
        (90, 100, 1e-14, 0.05, 0, 0.2, False): 10,
        (1e-6, 100, 1, 0.05, 0, 0.2, False): 100 - 1e-6,
        # Never exercised early: 100·(2Φ(0.1) − 1).
        (100, 100, 1, 0, 0, 0.2, False): 7.965567455405804,
        (100, 100, 1, -0.02, -0.02, 0.2, True): 7.965567455405804 * np.exp(0.02),
    }
    value, _, converged = np.transpose([public_price(case, 1e-10) for case in cases])
    assert converged.all()
    np.testing.assert_allclose(value, [*cases.values()], rtol=0, atol=1e-8)


@slow
def test_a_bad_option_spoils_no_other():
    good = (100, 100, 1, 0.05, 0.05, 0.25, False)
    bad = [(*good[:i], x, *good[i + 1 :]) for i, x in enumerate([0, -1, -1, np.nan, np.inf, -0.2])]
    value, error, _ = jax.vmap(lambda option: public_price(option, 1e-5))(options_of(good, *bad))
    assert value[0] == pytest.approx(9.569445, abs=1e-5)
    assert np.isnan(value[1:]).all()
    assert np.isfinite(error).tolist() == [True] + [False] * 6


@pytest.mark.parametrize("discretisation", [COARSE, FINE])
def test_strikes_share_a_boundary(discretisation):
    markets = options_of((1, 1, 1, 0.05, 0.02, 0.3, False), (1, 1, 2, 0.01, 0.04, 0.2, True))
    index = np.arange(50) % 2
    options = BlackOptions(
        np.full(50, 100.0), np.linspace(60, 160, 50), *(x[index] for x in markets[2:])
    )
    shared = take_boundaries(
        exercise_boundary(markets.boundary_inputs(), discretisation), index, discretisation
    )
    np.testing.assert_allclose(
        price_on_boundary(shared, options, discretisation)[0], price(options)[0], atol=1e-5
    )


@slow
def test_float32():
    options = jax.tree.map(
        lambda *parts: np.concatenate(parts),
        *(random_options(kind, 32) for kind in ("ordinary", "extreme", "negative rates")),
    )
    single = BlackOptions(*(x.astype(np.float32) for x in options[:6]), options.call)
    expected = price(BlackOptions(*(x.astype(float) for x in single[:6]), options.call), 1e-9)[0]
    with jax.enable_x64(False):
        value, error, converged = price(single)
        tile = jax.tree.map(lambda x: x[:TILE], single)
        exported = jax.export.export(jax.jit(vol_and_cause), platforms=["cuda", "tpu"])(
            tile.spot, tile
        )
    assert value.dtype == np.float32
    assert converged.mean() > 0.95
    assert np.all(np.abs(value - expected) <= error)
    text = exported.mlir_module()
    assert "f64" not in text
    assert text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]") > 0


SMOOTH = options_of(
    (100, 100, 1, 0.05, 0.02, 0.25, False),
    (90, 100, 1, 0.05, 0.05, 0.25, False),
    (120, 100, 2, 0.03, 0.08, 0.25, True),
    (80, 100, 2, 0.03, 0.08, 0.25, False),
    (90, 100, 1, 0, -0.03, 0.25, False),
    (100, 100, 30, 0.1, 0, 0.1, False),
    (50, 100, 1, 0.05, 0, 0.2, False),
    (80, 100, 5, -0.005, -0.01, 0.2, False),
    (10, 100, 5, -0.005, -0.05, 0.2, False),
)
STEPS = np.array([0.02, 0.02, 1e-3, 2e-5, 2e-5, 2e-4])
LIMITS = options_of(
    *itertools.product([60, 100], [100], [0, 1e-12, 10], [0, 0.04], [0, 0.1], [0, 1e-9, 4], [False])
)


def differences(function, options):
    """Differences of fourth order by each of the six numbers, on the last axis."""

    def moved(i, step):
        return function(BlackOptions(*options[:i], options[i] + step, *options[i + 1 :]))

    def slope(i, h):
        return (moved(i, h) - moved(i, -h)) / (2 * h)

    return np.stack([(4 * slope(i, h) - slope(i, 2 * h)) / 3 for i, h in enumerate(STEPS)], -1)


@functools.partial(jax.jit, static_argnums=1)
def gradient(options, tol):
    """In reverse mode through `shard_map`, `lax.map` and `vmap`."""

    def one(numbers, call):
        return public_price(BlackOptions(*numbers, call), tol)[0]

    def total(numbers):
        rows = numbers.reshape(2, -1, 6), options.call.reshape(2, -1)
        mesh = jax.sharding.Mesh(jax.devices()[:1], ("x",))
        spec = PartitionSpec("x")
        mapped = jax.shard_map(
            lambda rows: lax.map(lambda row: jax.vmap(one)(*row), rows),
            mesh=mesh,
            in_specs=spec,
            out_specs=spec,
        )
        return mapped(rows).sum()

    return jax.grad(total)(jnp.stack(options[:6], -1))


@slow
@pytest.mark.parametrize(("tol", "within"), [(1e-5, 2e-4), (1e-10, 1e-6)])
def test_gradients_against_differences(tol, within):
    expected = differences(lambda options: finest(options)[0], SMOOTH)
    np.testing.assert_allclose(in_tiles(gradient, SMOOTH, tol), expected, within, within / 50)


@slow
def test_gradients_are_finite_at_the_limits():
    found = in_tiles(gradient, LIMITS, 1e-5)
    assert np.isfinite(found).all()
    assert np.all((found[:, 0] <= 0) & (found[:, 0] >= -1 - 1e-9))


def test_the_price_at_zero_vol_has_finite_gradients_in_float32():
    def total(numbers):
        return price_bounds(BlackOptions(*numbers, LIMITS.call))[0].sum()

    with jax.enable_x64(False):
        assert np.isfinite(jax.jit(jax.grad(total))(np.float32(LIMITS[:6]))).all()


@jax.jit
def second_derivative(arguments):
    """Along a direction in the six numbers, in forward mode."""
    options, direction = arguments

    def value(step):
        numbers = (x + step * direction[:, i] for i, x in enumerate(options[:6]))
        return price_at(BlackOptions(*numbers, options.call), COARSE._replace(boundaries=2))[0]

    return jax.jacfwd(jax.jacfwd(value))(0.0)


@slow
def test_second_derivatives_against_differences():
    hessian = differences(lambda options: in_tiles(gradient, options, 1e-10), SMOOTH)
    for direction in [*np.diag(STEPS), STEPS]:
        found = in_tiles(second_derivative, (SMOOTH, np.tile(direction, (len(hessian), 1))))
        np.testing.assert_allclose(found, hessian @ direction @ direction, rtol=1e-3, atol=1e-12)
    every = np.ones((len(LIMITS.spot), 6))
    assert np.isfinite(in_tiles(second_derivative, (LIMITS, every))).all()


@slow
@pytest.mark.parametrize("dividend", [0.0, 0.08])
def test_delta_and_gamma_up_to_the_boundary_and_beyond(dividend):
    market = 1, 0.05, dividend, 0.25, False
    level = 100 * np.exp(log_boundaries(options_of((1, 1, *market)))[0, 0])
    distance = np.append(-np.geomspace(0.1, 1e-5, 4), np.geomspace(1e-5, 1e-2, 28))
    options = options_of(*((level * (1 + x), 100, *market) for x in distance))
    delta = in_tiles(gradient, options, 1e-5)[:, 0]
    gamma = in_tiles(second_derivative, (options, np.eye(6)[[0] * len(distance)]))

    np.testing.assert_allclose(delta[:4], -1, atol=1e-12)
    np.testing.assert_allclose(gamma[:4], 0, atol=1e-12)
    # On the boundary theta is 0 and delta is −1, so Black's equation gives gamma.
    limit = 2 * (0.05 * 100 - dividend * level) / (0.25 * level) ** 2
    assert np.all(np.abs(gamma / limit - 1)[4:] < 10 * distance[4:] + 3e-4)
    rise = limit * level * distance
    assert np.all(np.abs(delta + 1 - rise)[4:] < (5 * distance * rise)[4:] + 2e-6)


@jax.jit
def vol_and_slope(arguments):
    """The vol, its derivative along a direction in the options and the price, and the cause."""
    quote, options, direction = arguments

    def vol(step):
        numbers = (x + step * direction[:, i] for i, x in enumerate((*options[:5], quote)))
        *numbers, moved = numbers
        return vol_and_cause(moved, BlackOptions(*numbers, options.sigma, options.call))

    return jax.jvp(vol, (0.0,), (1.0,), has_aux=True)


@slow
@pytest.mark.parametrize("kind", ["ordinary", "extreme", "negative rates"])
def test_implied_vols_invert_prices(kind):
    options = random_options(kind, 32)
    value, slopes = price(options)[0], in_tiles(gradient, options, 1e-5)
    direction = np.random.default_rng(0).normal(size=slopes.shape) * STEPS
    vol, slope, cause = in_tiles(vol_and_slope, (value, options, direction))
    telling = slopes[:, 5] * options.sigma > 1e-5 * scale(options)
    assert telling.sum() >= 10
    assert not cause[telling].any()
    np.testing.assert_allclose(vol[telling], options.sigma[telling], rtol=1e-7)
    change = direction[:, 5] - np.sum(slopes * direction, 1, where=np.arange(6) < 5)
    np.testing.assert_allclose(slope[telling], change[telling] / slopes[telling, 5], rtol=1e-3)


@slow
def test_prices_without_a_vol():
    future = (143.575, 160, 30 / 365, 0.04, 0.04, 0, False)
    call = (100, 90, 1, 0.05, 0, 0, True)
    cases = [
        (16.425, future, Cause.INTRINSIC),
        (16.4, future, Cause.BELOW_BOUND),
        (160, future, Cause.ABOVE_BOUND),
        (np.nan, future, Cause.INVALID),
        (12, call, Cause.BELOW_BOUND),
        (100, call, Cause.ABOVE_BOUND),
        (11, (100, 90, 0, 0.05, 0, 0, True), Cause.EXPIRED),
        (0, (100, 90, 1, 0.05, 0, 0, False), Cause.NONE),
        (16.426, future, Cause.NONE),
        (99, call, Cause.NONE),
    ]
    quote, rows, expected = zip(*cases, strict=True)
    options = options_of(*rows)
    vol, slope, cause = in_tiles(vol_and_slope, (np.array(quote), options, np.ones((10, 6))))
    assert cause.tolist() == [*expected]
    assert np.isnan(vol[:7]).all()
    assert vol[7] == 0
    assert not slope[:8].any()
    again = BlackOptions(*(x[7:] for x in options._replace(sigma=vol)))
    np.testing.assert_allclose(price(again)[0], quote[7:], atol=1e-9)
