"""Black's formula and its inverses against mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcos.numerics import black

# Every test runs twice, through the `library` fixture: on JAX's arrays and on NumPy's.
LIBRARY = {}


def in_current_library(function):
    """`function`, with its arguments converted to the library that is being tested."""
    return lambda *arguments: function(*map(LIBRARY["convert"], arguments))


log_vega = in_current_library(black.log_vega)
otm_price = in_current_library(black.otm_price)
total_vol = in_current_library(black.total_vol)
total_vol_from_log = in_current_library(black.total_vol_from_log)

EPS = np.finfo(float).eps
INVERSES = pytest.mark.parametrize(
    ("inverse", "quote_of"),
    [(total_vol, lambda price: price), (total_vol_from_log, mp.log)],
    ids=["price", "log"],
)


@pytest.fixture(autouse=True, params=[jnp.asarray, lambda x: x], ids=["jax", "numpy"])
def library(request):
    LIBRARY["convert"] = request.param


@pytest.fixture(autouse=True)
def high_precision():
    with mp.workdps(60):
        yield


def exact_price(z, s, call=None):
    z, s = mp.mpf(z), mp.mpf(s)
    sign = 1 if (z >= 0 if call is None else call) else -1
    return sign * (mp.ncdf(sign * (s / 2 - z / s)) - mp.exp(z) * mp.ncdf(-sign * (s / 2 + z / s)))


def exact_vega(z, s):
    return mp.npdf(mp.mpf(z) / s - mp.mpf(s) / 2)


def floats(values):
    return np.array([float(value) for value in values])


def random_options(n, max_deviations, largest_s):
    """(z, s) at the money, next to it, and out to |z|/s = `max_deviations`, on both sides."""
    rng = np.random.default_rng(1)
    s = np.where(rng.random(n) < 0.5, 10 ** rng.uniform(-8, 0, n), largest_s ** rng.random(n))
    largest_z = np.minimum(rng.choice([0, 1e-12, 1e-3, 0.3, 1, 4, max_deviations], n) * s, 20)
    return largest_z * rng.uniform(-1, 1, n), s


@functools.cache
def reference(max_deviations, dtype):
    """z and s that `dtype` holds exactly, with their exact prices and vegas."""
    # Beyond these vols the price rounds to its bound.
    largest_s = 15 if dtype is np.float64 else 9
    z, s = (
        values.astype(dtype).astype(float)
        for values in random_options(700, max_deviations, largest_s)
    )
    return z, s, list(map(exact_price, z, s)), list(map(exact_vega, z, s))


def test_price_and_vega_keep_relative_accuracy():
    z, s, price, vega = reference(37, np.float64)
    # Rounding z/s by one unit moves the price by about (|z|/s + s/2)² units.
    rounding = EPS * (1 + (np.abs(z) / s + s / 2) ** 2)
    assert np.max(np.abs(otm_price(z, s) / floats(price) - 1) / rounding) < 4
    assert np.max(np.abs(log_vega(z, s) - floats(map(mp.log, vega))) / rounding) < 4


def test_price_at_the_limits():
    z = np.array([0, 0.1, -0.1, 0.1, 0.5, -0.5, 0.1, np.nan, 0.1])
    s = np.array([0, 0, 0, 1e-200, np.inf, 100, -0.1, 0.2, np.nan])
    assert_allclose(otm_price(z, s), [0, 0, 0, 0, 1, np.exp(-0.5), *[np.nan] * 3], rtol=2 * EPS)
    by_z, by_s = jax.vmap(jax.grad(otm_price, (0, 1)))(z[:4], s[:4])
    assert_allclose(by_s, [1 / np.sqrt(2 * np.pi), 0, 0, 0], rtol=4 * EPS)
    assert_array_equal(by_z[1:], 0)


@pytest.mark.parametrize(
    ("inverse", "quote_of", "max_deviations", "dtype"),
    [
        (total_vol, mp.mpf, 37, np.float64),
        (total_vol, mp.mpf, 10, np.float32),
        (total_vol_from_log, mp.log, 37, np.float64),
        (total_vol_from_log, mp.log, 15_000, np.float64),
        (total_vol_from_log, mp.log, 15_000, np.float32),
    ],
)
def test_vol_is_as_accurate_as_its_quote_allows(inverse, quote_of, max_deviations, dtype):
    z, s, price, vega = reference(max_deviations, dtype)
    quote = floats(map(quote_of, price))
    # The relative change in s from a relative change in the quote.
    condition = floats(p / v for p, v in zip(price, vega, strict=True)) / s
    if inverse is total_vol_from_log:
        condition *= np.abs(quote)
    vol = inverse(quote.astype(dtype), z.astype(dtype))
    assert vol.dtype == dtype
    assert np.max(np.abs(np.asarray(vol) / s - 1) / (1 + condition)) < 5 * np.finfo(dtype).eps


@pytest.mark.parametrize("z", [0, 1e-300, 1e-16, 1e-5, 0.5, 20, 300])
def test_extreme_prices_of_calls(z):
    otm = np.array([1e-300, 1e-150, 1e-17, 0.5 - EPS, 0.5, 0.5 + EPS, 1 - 1e-9, 1 - EPS / 2])
    with mp.workdps(340):
        for price, s in zip(otm, total_vol(otm, float(z)).tolist(), strict=True):
            assert abs((exact_price(z, s) - price) / (exact_vega(z, s) * s)) < 5 * EPS


def test_logarithms_at_the_ends_of_their_range():
    log_otm = np.array([-1e20, -1e100, -1e300])
    assert_allclose(total_vol_from_log(log_otm, 0.3), 0.3 / np.sqrt(-2 * log_otm), rtol=4 * EPS)
    s = float(total_vol_from_log(-1e-40, 0.3))
    assert abs((1 - exact_price(0.3, s)) / 1e-40 - 1) < 1e-13
    assert total_vol_from_log(-1e8, 0.0) == 0


def test_round_trip_leaves_no_gap_between_branches():
    z, s = random_options(300_000, max_deviations=37, largest_s=3)
    otm = otm_price(z, s)
    assert np.all((otm >= 0) & (otm < np.minimum(1, np.exp(z))))
    # Only the smallest prices underflow, and a price of 0 has the vol 0.
    assert np.all((otm > 0) | (np.abs(z) > 36 * s))
    assert_allclose(total_vol(otm, z), np.where(otm > 0, s, 0), rtol=16 * EPS)


def test_prices_without_a_vol_give_nan_alone():
    good = float(exact_price(-0.1, 0.2))
    otm = np.array([good, 0, 0, -1e-300, 1, 0.7, np.inf, np.nan, 0.1, 0])
    z = np.array([-0.1, 0, -3, 0, 0.5, -0.5, 0, 0, np.nan, np.nan])
    expected = [0.2, 0, 0, *[np.nan] * 7]
    assert_allclose(total_vol(otm, z), expected, rtol=4 * EPS)
    assert_allclose(total_vol_from_log(jnp.log(otm), z), expected, rtol=4 * EPS)


def gradient_and_hessians(function, points):
    """The gradient in both arguments, and the Hessian by forward and by reverse mode twice."""

    def at(point):
        return function(*point)

    def derivatives(point):
        return (
            jax.grad(at)(point),
            jax.jacfwd(jax.jacfwd(at))(point),
            jax.jacrev(jax.grad(at))(point),
        )

    return jax.jit(jax.vmap(derivatives))(np.array(points, float))


SMOOTH_POINTS = [(0, 0.2), (0, 1e-5), (-1e-9, 0.3), (0.3, 0.2), (-2, 0.15), (0.5, 2.4), (-1, 6)]


def exact_derivatives(quote_of, z, s):
    """The gradient and Hessian of the quote in (z, s), on the call's side at z = 0."""

    def partial(*orders):
        return mp.diff(lambda y, t: quote_of(exact_price(y, t, call=z >= 0)), (z, s), orders)

    mixed = partial(1, 1)
    hessian = [[partial(2, 0), mixed], [mixed, partial(0, 2)]]
    return np.array([partial(1, 0), partial(0, 1)]), np.array(hessian)


def assert_derivatives(actual, gradients, hessians):
    assert_allclose(actual[0], np.array(gradients, float), rtol=1e-12)
    hessians = np.array(hessians, float)
    scale = np.abs(hessians).max(axis=(1, 2), keepdims=True)
    for hessian in actual[1:]:
        assert_allclose(hessian / scale, hessians / scale, rtol=1e-10, atol=1e-13)


def test_derivatives_of_the_price():
    expected = zip(*(exact_derivatives(mp.mpf, z, s) for z, s in SMOOTH_POINTS), strict=True)
    assert_derivatives(gradient_and_hessians(otm_price, SMOOTH_POINTS), *expected)


@INVERSES
def test_derivatives_of_the_vol(inverse, quote_of):
    points, gradients, hessians = [], [], []
    for z, s in SMOOTH_POINTS + ([(-0.5, 1e-3)] if inverse is total_vol_from_log else []):
        (by_z, by_s), curvature = exact_derivatives(quote_of, z, s)
        # The Jacobian of (quote, z) -> (z, s), from differentiating the identity in the quote.
        jacobian = np.array([[0, 1], [1 / by_s, -by_z / by_s]])
        points.append((quote_of(exact_price(z, s)), z))
        gradients.append(jacobian[1])
        hessians.append(-jacobian.T @ curvature @ jacobian / by_s)
    assert_derivatives(gradient_and_hessians(inverse, points), gradients, hessians)


@pytest.mark.parametrize(("dtype", "max_deviations"), [(np.float64, 37), (np.float32, 10)])
def test_gradients_are_finite_wherever_the_vol_is_positive(dtype, max_deviations):
    for inverse, quote_of, deviations in (
        (total_vol, mp.mpf, max_deviations),
        (total_vol_from_log, mp.log, 15_000),
    ):
        z, _, price, _ = reference(deviations, dtype)
        quote = floats(map(quote_of, price)).astype(dtype)
        by_quote, by_z = jax.jit(jax.vmap(jax.grad(inverse, (0, 1))))(quote, z.astype(dtype))
        assert np.all((by_quote > 0) & np.isfinite(by_quote) & np.isfinite(by_z))


@pytest.mark.parametrize(
    ("inverse", "quotes"),
    [
        (total_vol, [0.05, 0, -1, 2, np.nan, 0.05]),
        (total_vol_from_log, [-3, -np.inf, 0.5, np.inf, np.nan, -3]),
    ],
)
def test_vols_of_zero_or_nan_add_nothing_to_shared_derivatives(inverse, quotes):
    quotes, z = np.array(quotes), np.array([0.1] * 5 + [np.nan])

    def loss(shift, used):
        vol = inverse(quotes + shift, z + shift)
        return jnp.sum(jnp.where(used & ~jnp.isnan(vol), vol, 0))

    derivatives = jax.jit(jax.value_and_grad(jax.grad(loss)))
    alone = derivatives(0.0, np.arange(6) == 0)
    assert np.all(np.isfinite(alone)) and np.all(np.array(alone) != 0)
    assert_array_equal(derivatives(0.0, np.ones(6, bool)), alone)


@pytest.mark.parametrize("function", [otm_price, log_vega, total_vol, total_vol_from_log])
def test_broadcasts_and_exports_in_single_precision(function):
    with jax.enable_x64(False):
        arguments = np.ones((3, 1), np.float32), np.ones(4, np.int32)
        assert jax.eval_shape(function, *arguments).shape == (3, 4)
        program = jax.jit(jax.value_and_grad(lambda a, b: function(a, b).sum()))
        text = jax.export.export(program, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not any(word in text for word in ("xf64", "<f64", "stablehlo.while", "custom_call"))
