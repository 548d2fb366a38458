"""The law of a variance's step, against quadrature over its normal variable."""

import jax.numpy as jnp
import numpy as np

from jaxcos.simulation.quadratic import QuadraticLaw


def test_its_moments_at_every_variation():
    variation = np.append(0, np.geomspace(1e-3, 1e3, 40))[:, None]
    normal = np.linspace(-12, 12, 48_001)[None]
    weights = np.exp(-0.5 * normal**2) * (24 / 48_000) / np.sqrt(2 * np.pi)
    law = QuadraticLaw.with_variation(jnp.asarray(variation))
    ratio, shock = map(np.asarray, law.draw(normal))
    np.testing.assert_allclose((weights * ratio).sum(axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose((weights * shock**2).sum(axis=1), 1, rtol=1e-4)
    within_six = np.abs(normal[0]) <= 5.999
    np.testing.assert_allclose((1 + variation * shock - ratio)[:, within_six], 0, atol=1e-9)
    for size in (-0.5, 0.05):
        weight = size / np.maximum(variation, 1)
        exact = np.log((weights * np.exp(weight * shock)).sum(axis=1, keepdims=True))
        np.testing.assert_allclose(law.log_moment(weight), exact, rtol=1e-5, atol=1e-9)
