"""The two primitives: derivative rules that no transformation drops, and sequential calls."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcos.numerics.batch_maximum import largest_in_batch
from jaxcos.numerics.rules import with_custom_jvp
from jaxcos.numerics.sequential import sequential_vmap


def test_the_first_rule_of_a_process_leaves_compiled_functions_alone():
    script = """
import jax
from jaxcos.numerics.rules import with_custom_jvp

square = with_custom_jvp(lambda x: x * x, lambda x, change: (x[0] * x[0], 2 * x[0] * change[0]))
traces = []
function = jax.jit(lambda x: traces.append(x) or square(x))
assert [function(2.0), function(3.0), len(traces)] == [4, 9, 1]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_rule_survives_reverse_mode_through_a_loop():
    def rule(primals, tangents):
        (x,), (tangent,) = primals, tangents
        return exp(x), exp(x) * tangent

    # The body has a derivative of 0, so any other derivative comes from the rule.
    exp = with_custom_jvp(lambda x: jnp.exp(jax.lax.stop_gradient(x)), rule)
    x = np.array([0.3, -1.0])
    hessian = jax.jit(jax.hessian(lambda x: jax.lax.map(exp, x).sum()))(x)
    assert_allclose(hessian, np.diag(np.exp(x)), rtol=1e-14)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.hessian(f)),
        lambda f: jax.grad(lambda x: (jax.vmap(jax.grad(f))(x) ** 2).sum()),
        lambda f: jax.jacrev(lambda x: jax.vmap(lambda t: jax.jvp(f, (x[0],), (t,))[1])(x)),
        lambda f: lambda x: jax.vmap(jax.vmap(jax.grad(f)))(x[:, None] * x[None, :3]),
    ],
    ids=["vmap of hessian", "grad of vmap of grad", "vmap of tangents", "nested vmaps"],
)
@pytest.mark.parametrize("width", [1, 2, 8])
def test_a_sequential_call_transforms_like_a_plain_one(transform, width):
    def plain(x):
        return jnp.sin(x[0] * x[1]) + x[1] ** 3

    points = np.array([[0.3, 0.5], [1.0, -2.0], [0.1, 0.7], [-0.4, 0.2], [2.0, 1.0]])
    found = jax.jit(transform(lambda x: sequential_vmap(plain, x, width=width)))(points)
    assert_allclose(found, jax.jit(transform(plain))(points), rtol=1e-12)


def test_the_members_of_a_group_share_their_largest_index():
    def shared(index):
        return sequential_vmap(largest_in_batch, index, width=2)

    assert jax.vmap(shared)(np.array([1, 4, 0, 2, 3])).tolist() == [4, 4, 2, 2, 3]
