"""The numerical kernels of the path-dependent contracts, against SciPy and closed forms."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet

from jaxcos.numerics import chebyshev, matrix_exponential, periodic
from jaxcos.numerics.arrays import standard_promotion


def stiff_matrices():
    basis = np.random.default_rng(0).normal(size=(4, 9, 9))
    return (basis * -np.geomspace(0.01, 1e5, 9) * (1 + 0.5j)) @ np.linalg.inv(basis)


def test_the_exponential_of_stiff_matrices():
    matrices = stiff_matrices()
    assert_allclose(matrix_exponential.exponential(matrices, 7), expm(matrices), atol=1e-8)


def test_the_exponential_and_its_derivative_in_jax():
    matrices = stiff_matrices()
    direction = np.random.default_rng(1).normal(size=matrices.shape) + 0j
    exponential = standard_promotion(lambda x: matrix_exponential.exponential(x, 7))
    value, change = jax.jvp(exponential, (matrices,), (direction,))
    assert_allclose(value, expm(matrices), atol=1e-8)
    assert_allclose(
        change,
        [expm_frechet(*pair)[1] for pair in zip(matrices, direction, strict=True)],
        atol=1e-6,
    )


def test_chebyshev_nodes_differentiate_and_interpolate():
    t = chebyshev.nodes(20)
    assert_allclose(chebyshev.differentiation(20) @ np.sin(3 * t), 3 * np.cos(3 * t), atol=1e-11)
    assert_allclose(chebyshev.interpolation(20, np.array(0.3)) @ np.sin(3 * t), np.sin(0.9))


def test_a_periodic_series_gives_back_its_function():
    c = periodic.coefficients(np.exp(np.sin(2 * np.pi * np.arange(256) / 256)), 64)
    t = np.array([0.1, 0.77])
    angle = 2 * np.pi * t
    value = np.exp(np.sin(angle))
    assert_allclose(periodic.values(c, t), value)
    assert_allclose(periodic.value_and_slope(c, t), [value, 2 * np.pi * np.cos(angle) * value])
