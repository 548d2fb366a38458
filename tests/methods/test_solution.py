"""Which of two solutions is kept, when a fallback has solved an option a second time."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcos.methods.solution import Solution

NAN, INF = np.nan, np.inf


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("first", "fallback", "is_replaced"),
    [
        ((0.1, 1e-3), (0.1, 1e-4), True),
        ((0.1, 1e-4), (0.1, 1e-3), False),
        ((0.0, INF), (0.1, 1e-3), True),
        ((0.0, INF), (NAN, NAN), True),
        ((NAN, 1e-4), (0.1, 1e-3), True),
        ((0.1, NAN), (0.1, 1e-3), True),
        ((0.1, 1e-3), (NAN, 1e-4), False),
        ((0.1, 1e-3), (0.1, NAN), False),
    ],
)
def test_a_value_that_exists_and_has_the_smaller_error_is_kept(xp, first, fallback, is_replaced):
    first, fallback = (
        Solution.of(xp.array([value]), 0.0, error, terms=0, allowed=1e-10)
        for value, error in (first, fallback)
    )
    assert fallback.improves_on(first).tolist() == [is_replaced]
