"""The tuned kernels against the plain formulas."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcos.numerics import elementary as el
from jaxcos.numerics import hints, riccati, trigonometric

RNG = np.random.default_rng(0)
# Complex numbers of every argument, over 13 orders of magnitude.
WIDE = np.exp(RNG.uniform(-15, 15, 2000) + 1j * RNG.uniform(-np.pi, np.pi, 2000))
ANGLES = RNG.uniform(-1e3, 1e3, 2000)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    ("ours", "plain", "x"),
    [
        (el.cis, lambda x: np.exp(1j * x), ANGLES),
        (el.exp, np.exp, 0.05 * ANGLES + 1j * ANGLES[::-1]),
        (el.real_expm1, np.expm1, np.append(WIDE.real[abs(WIDE) < 50], [0, -0.5, 0.5, -1e30])),
        (el.sqrt, np.sqrt, WIDE),
        (el.reciprocal, np.reciprocal, WIDE),
        (el.log, np.log, np.append(abs(WIDE), [1, 1 + 1e-6])),
        (lambda z: el.log1p(z - 1, z), np.log, WIDE[abs(np.log(WIDE)) > 1]),
        (hints.fusion_barrier, lambda z: z, WIDE),
    ],
)
def test_elementary_functions(ours, plain, x, single):
    if single:
        x = x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)
    expected = plain(x.astype(np.promote_types(x.dtype, np.float64)))
    assert_allclose(ours(x), expected, rtol=4 * np.finfo(x.dtype).eps)


def test_logarithm_at_its_limits():
    assert_allclose(el.log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])
    z = np.array([1e-300, 1e-9j, 2e-3 + 1e-3j])
    assert_allclose(
        el.log1p_ratio(z, 1 + z), sum((-z) ** k / (k + 1) for k in range(9)), rtol=1e-15
    )


@pytest.mark.parametrize("midpoints", [False, True])
@pytest.mark.parametrize(
    "summation",
    [trigonometric.plain, trigonometric.streamed, partial(trigonometric.tabulated, longest=100)],
)
def test_each_summation_matches_the_plain_sum(summation, midpoints):
    terms, angle = np.array([[0], [5], [100]]), RNG.uniform(-4, 4, (3, 8))
    scales = RNG.normal(size=(2, 3, 1)) + 1j * RNG.normal(size=(2, 3, 1))

    def of_cos_and_sin(k):
        return (scales / (1j + k)).real, -(scales / (1j + k)).imag

    with jax.numpy_rank_promotion("allow"):
        total, at_zero = summation(of_cos_and_sin, terms, midpoints)(angle)
    k = np.arange(100)
    coefficients = scales / (1j + k) * (k < terms)
    phases = np.exp(1j * angle[..., None] * (k + 0.5 if midpoints else k))
    assert_allclose(total, np.einsum("crk,rwk->crw", coefficients, phases).real, atol=1e-13)
    assert_allclose(at_zero[..., 0], coefficients.sum(axis=2).real, atol=1e-13)


@pytest.mark.parametrize(("terms_at_once", "angles"), [(24, 3), (100, 3), (1000, 3), (100, 200)])
def test_a_streamed_sum_may_take_its_blocks_from_any_rows(terms_at_once, angles):
    terms, angle = np.array([[130], [0], [5], [48]]), RNG.uniform(-4, 4, (4, angles))
    decay = jnp.asarray(RNG.uniform(1, 2, (4, 1)))

    def of_cos_and_sin(k, decay):
        return 1 / (1 + k) ** decay, -1 / (2 + k) ** decay

    summation = partial(trigonometric.streamed, terms_at_once=terms_at_once)
    with jax.numpy_rank_promotion("allow"):
        total, _ = summation(of_cos_and_sin, terms, by_row=(decay,))(angle)
    k = np.arange(130)[None]
    alpha, beta = (np.where(k < terms, x, 0)[:, None] for x in of_cos_and_sin(k, np.array(decay)))
    phase = angle[..., None] * k
    assert_allclose(total, (alpha * np.cos(phase) + beta * np.sin(phase)).sum(axis=2), atol=1e-13)


def test_the_riccati_kernel_and_its_slopes_match_the_plain_formula():
    w = 0.5 + 1j * np.geomspace(0.01, 300, 40)
    q = w * (w - 1)

    def plain(parameters):
        kappa, sigma, rho, time = parameters
        b, integral = riccati.plain_solution(q, kappa - rho * sigma * w, sigma, time)
        return b / q, integral

    def fast(parameters):
        kappa, sigma, rho, time = parameters
        d2 = riccati.discriminant(w, kappa, sigma, rho)
        solution = riccati.solve(q, kappa - rho * sigma * w, d2, sigma, time)
        return solution.ratio, solution.integral

    def with_jacobian(function):
        return jax.jit(lambda x: jax.tree.leaves((function(x), jax.jacfwd(function)(x))))

    found, expected = with_jacobian(fast), with_jacobian(plain)
    for parameters in RNG.uniform([0.1, 0.2, -0.95, 0.05], [5, 2, 0.5, 5], (30, 4)):
        for ours, theirs in zip(found(parameters), expected(parameters), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: el.log(x), lambda x: 1 / x),
        (lambda x: el.exp(x * (1 + 1j)), lambda x: (1 + 1j) * np.exp(x * (1 + 1j))),
        (lambda x: el.expm1(x * (1 + 1j)), lambda x: (1 + 1j) * np.exp(x * (1 + 1j))),
        (lambda x: el.sqrt(x - 1 + 1j), lambda x: 0.5 / np.sqrt(x - 1 + 1j)),
        (lambda x: el.reciprocal(x + 1j), lambda x: -1 / (x + 1j) ** 2),
        (lambda x: el.log1p(x - 1 + 1j, x + 1j), lambda x: 1 / (x + 1j)),
    ],
)
def test_bodies_have_the_derivatives_of_their_rules(function, slope):
    # After reverse mode through a loop, JAX differentiates the bodies.
    def mapped(x):
        values = jax.lax.map(function, x)
        return (values.real + 2 * values.imag).sum()

    x = np.array([1e-3, 0.6, 1.0, 1.2, 7.0])
    found = jax.jacfwd(lambda x: jax.value_and_grad(mapped)(x)[0])(x)
    assert_allclose(found, slope(x).real + 2 * slope(x).imag, rtol=1e-12)
