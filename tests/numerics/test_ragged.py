"""Ragged sums, against plain loops over the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcos.numerics.ragged import ragged_sum, row_at


@pytest.mark.parametrize("rows", [1, 7, 31, 32, 33, 500, 1023, 1024, 5000])
def test_row_at_is_a_sorted_search(rows):
    ends = np.cumsum(np.random.default_rng(rows).integers(0, 4, rows), dtype="int32")
    position = np.arange(ends[-1] + 3, dtype="int32")
    assert_array_equal(jax.jit(row_at)(position, ends), np.searchsorted(ends, position, "right"))


def test_a_ragged_sum_takes_as_many_steps_as_its_blocks_need():
    counts, at_once, steps = np.array([0, 40, 1, 0, 3, 2, 0], "int32"), 8, []
    values = np.random.default_rng(0).normal(size=(2, len(counts), counts.max(), 3))

    def block(row, j):
        jax.debug.callback(lambda: steps.append(1))
        return jnp.asarray(values)[:, row, j[:, 0]]

    found = jax.jit(lambda counts: ragged_sum(block, counts, at_once, 1))(counts)
    expected = [values[:, row, :count].sum(axis=1) for row, count in enumerate(counts)]
    assert_allclose(found, np.stack(expected, axis=1), rtol=0, atol=1e-13)
    jax.effects_barrier()
    assert len(steps) == 6  # 46 blocks, where the longest row alone has 40.
