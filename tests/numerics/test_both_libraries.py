"""Helpers that take NumPy's arrays or JAX's, and give a result in the same library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.linear import invert_batch
from jaxcos.numerics.loops import reduce_rows, while_loop
from jaxcos.numerics.normal import normal_cdf, normal_pdf

BOTH_LIBRARIES = pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])


def test_constant_stops_derivatives_and_leaves_host_values_alone():
    array = np.ones(2)

    def function(x):
        stopped, same_array, number = stop_gradient((x, array, 2.0))
        assert same_array is array and type(number) is float
        return stopped * x

    assert jax.grad(function)(3.0) == 3


@BOTH_LIBRARIES
def test_the_normal_distribution_keeps_its_relative_accuracy_in_the_tails(xp):
    x = np.array([-30, -5, -0.1, 0, 1, 8])
    for ours, scipys in ((normal_pdf, norm.pdf), (normal_cdf, norm.cdf)):
        found = ours(xp.asarray(x))
        assert namespace(found) is xp
        assert_allclose(found, scipys(x), rtol=1e-12)


@BOTH_LIBRARIES
def test_a_singular_matrix_spoils_no_other_inverse_in_its_batch(xp):
    matrices = np.eye(4) + 0.1 * np.random.default_rng(0).normal(size=(3, 4, 4))
    matrices[0] = 0
    with np.errstate(all="ignore"):
        found = invert_batch(xp.asarray(np.moveaxis(matrices, 0, -1)))
    assert namespace(found) is xp
    inverses = np.moveaxis(np.asarray(found), -1, 0)
    assert not np.isfinite(inverses[0]).any()
    assert_allclose(inverses[1:], np.linalg.inv(matrices[1:]), atol=1e-14)


@BOTH_LIBRARIES
@pytest.mark.parametrize(("limit", "expected"), [(None, 128), (20, 128), (3, 8), (0, 1)])
def test_repeat_stops_at_its_condition_or_its_limit(xp, limit, expected):
    found = while_loop(lambda x: x < 100, lambda x: 2 * x, xp.asarray(1.0), limit)
    assert namespace(found) is xp and found == expected


@BOTH_LIBRARIES
@pytest.mark.parametrize("count", [3, 40], ids=["unrolled", "looped"])
def test_rows_are_reduced_in_order(xp, count):
    coefficients = np.arange(1.0, count + 1)
    found = reduce_rows(lambda total, row: 0.5 * total + row, xp.asarray(coefficients), 0.0)
    assert namespace(found) is xp
    assert_allclose(found, np.polyval(coefficients, 0.5), rtol=1e-14)
