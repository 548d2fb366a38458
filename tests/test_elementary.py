"""The tuned kernels against the plain formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcos import elementary as el
from jaxcos.methods.horner import trigonometric_sum

RNG = np.random.default_rng(0)
WIDE = np.exp(RNG.uniform(-15, 15, 2000) + 1j * RNG.uniform(-np.pi, np.pi, 2000))
ANGLES = RNG.uniform(-1e3, 1e3, 2000)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    ("ours", "plain", "x"),
    [
        (el.cis, lambda x: np.exp(1j * x), ANGLES),
        (el.exp, np.exp, 0.05 * ANGLES + 1j * ANGLES[::-1]),
        (el.sqrt, np.sqrt, WIDE),
        (el.reciprocal, np.reciprocal, WIDE),
        (el.log, np.log, np.append(abs(WIDE), [1, 1 + 1e-6])),
        (lambda z: el.log1p(z - 1, z), np.log, WIDE[abs(np.log(WIDE)) > 1]),
        (el.stored, lambda z: z, WIDE),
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
def test_horner_matches_the_plain_sum(midpoints):
    terms, angle = np.array([0, 5, 100]), RNG.uniform(-4, 4, (3, 8))
    scales = RNG.normal(size=(2, 3, 1)) + 1j * RNG.normal(size=(2, 3, 1))
    total, at_zero = trigonometric_sum(
        lambda k, _: scales / (1j + k[None, None]), terms, angle, 2, midpoints
    )
    k = np.arange(100)
    coefficients = scales / (1j + k) * (k < terms[:, None])
    turns = np.exp(1j * angle[..., None] * (k + 0.5 * midpoints))
    assert_allclose(total, np.einsum("crk,rwk->crw", coefficients, turns).real, atol=1e-13)
    assert_allclose(at_zero[..., 0], coefficients.sum(axis=2).real, atol=1e-13)
