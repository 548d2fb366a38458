"""The chain rule of expansions, against JAX's own differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcos.numerics import expansion
from jaxcos.numerics.expansion import Expansion, Variable

VARIABLES = Variable("a", second_order=True), Variable("b", second_order=True), Variable("c")
WEIGHTS = np.array([[0.5], [2.0]])


def formula(a, b, c):
    mixed = expansion.exp(a * b - c) / (1 + a * a) + 2 / b - expansion.log_ratio(a * c, b + a)
    chosen = expansion.where(expansion.value_of(a) > 1, mixed * b, 3 - mixed)
    return expansion.sum_first_axis(WEIGHTS * (-chosen + WEIGHTS * a) * c)


@pytest.mark.parametrize("seed", range(5))
def test_first_and_second_derivatives(seed):
    point = np.random.default_rng(seed).uniform(0.5, 1.5, 3)
    found = formula(*map(Expansion.of_variable, VARIABLES, point))

    def plain(point):
        return formula(*point)[0]

    gradient, hessian = jax.grad(plain)(jnp.asarray(point)), jax.hessian(plain)(jnp.asarray(point))
    a, b, c = VARIABLES
    expected = {(a,): gradient[0], (b,): gradient[1], (c,): gradient[2]}
    expected |= {(a, a): hessian[0, 0], (a, b): hessian[0, 1], (b, b): hessian[1, 1]}
    assert_allclose(found.value, plain(point), rtol=1e-14)
    assert found.derivatives.keys() == expected.keys()
    for key, derivative in expected.items():
        assert_allclose(found.derivatives[key], derivative, rtol=1e-12)


def test_clipping_keeps_the_derivatives():
    clipped = expansion.clip(2 * Expansion.of_variable(VARIABLES[0], -1e-12), 0.0, 1.0)
    assert (clipped.value, clipped.derivatives) == (0, {VARIABLES[:1]: 2})
