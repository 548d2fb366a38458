"""Fourier coefficients of masses at uneven points, against the plain sum."""

import jax
import numpy as np
import pytest

from jaxcos.numerics import nufft


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("compiled", [False, True])
def test_each_mode_is_within_its_aliasing_error(rows, compiled):
    rng, k = np.random.default_rng(rows), np.arange(32)
    masses, t = rng.dirichlet(np.ones(40), rows), np.append(rng.random(37), [0, 0.5, 1])
    function = jax.jit(nufft.coefficients, static_argnums=2) if compiled else nufft.coefficients
    with jax.numpy_rank_promotion("allow"):
        found = np.asarray(function(masses, t, 32))
    error = np.abs(found - masses @ np.exp(-2j * np.pi * np.outer(t, k))).max(axis=0)
    assert (error < 2 * (k / (128 - k)) ** 12 + 1e-14).all()
