"""The default steps keep the bias of a European price under 1e-4 of the spot.

No affordable sample resolves that. So the scheme's own φ is computed by quadrature over a step's
normal variable, on a grid of variances, and Lewis's formula turns its error into that of a price.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcos as jc
from jaxcos.models.square_root import Piece
from jaxcos.simulation.steps import count_steps
from jaxcos.simulation.variance import Step
from tests.simulation.monte_carlo import FITS

NODES, FREQUENCIES = 200, 80
NORMALS = np.linspace(-6.5, 6.5, 600)[None]


@jax.jit
@jax.numpy_rank_promotion("allow")
def bias_of(model, maturity, count):
    """The largest error of a put, over strikes within 2.5 deviations of a unit forward."""
    length = maturity / count
    beta = jnp.tanh(0.5 * model.kappa * length) / model.kappa
    share = 2 * beta / length
    piece = Piece(maturity, model.kappa, model.theta, model.sigma, model.rho)
    step = Step.of(piece, length, share, [model.rho])

    # The nodes are even in the fourth root of v.
    scale = model.sigma**2 * -jnp.expm1(-model.kappa * maturity) / (2 * model.kappa)
    top = 3 * jnp.maximum(model.v0, model.theta) + 20 * scale
    variance = top * jnp.linspace(0, 1, NODES)[:, None] ** 4

    def cubic(v):
        position = jnp.minimum(v / top, 1) ** 0.25 * (NODES - 1)
        nodes = jnp.clip(position.astype(int) - 1, 0, NODES - 4)[..., None] + np.arange(4)
        a, b, c, d = jnp.moveaxis(position[..., None] - nodes, -1, 0)
        return nodes, jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)

    following, (log_return,) = step.take(variance, NORMALS)
    integral = beta * (variance + following) + model.theta * (length - 2 * beta)
    independent = (1 - share * model.rho**2) * integral
    nodes, weights = cubic(following)
    probabilities = jax.nn.softmax(-0.5 * NORMALS**2)

    def moment(w):
        terms = probabilities * jnp.exp(w * log_return + 0.5 * w * (w - 1) * independent)
        rows = np.arange(NODES)[:, None, None]
        matrix = jnp.zeros((NODES, NODES), complex).at[rows, nodes].add(terms[..., None] * weights)
        today = jax.lax.fori_loop(0, count, lambda _, g: matrix @ g, jnp.ones(NODES, complex))
        near, near_weights = cubic(model.v0)
        return today[near] @ near_weights

    deviation = jnp.sqrt(jc.analytic_cumulants(model, maturity)[0] * -2)
    spacing = 0.3 / deviation
    u = spacing * (np.arange(FREQUENCIES) + 0.5)
    error = jax.lax.map(moment, 0.5 + 1j * u) - jnp.exp(model.log_cf(u - 0.5j, maturity))
    z = deviation * np.linspace(-2.5, 2.5, 41)[:, None]
    terms = jnp.exp((0.5 - 1j * u) * z) * error / (u**2 + 0.25)
    # The promise is per unit of spot, and for strikes up to twice that.
    return jnp.abs(jnp.where(z < np.log(2), terms.real, 0).sum(axis=1)).max() * spacing / np.pi


def default_count(model, maturity):
    piece = Piece(maturity, model.kappa, model.theta, model.sigma, model.rho)
    return count_steps(None, piece, model.v0, [model.rho], maturity)


def synthetic_cases(count, seed=0):
    """Hestons well beyond real fits: each parameter but ρ is uniform in its logarithm."""
    generator = np.random.default_rng(seed)
    low, high = np.log([0.005, 0.2, 0.01, 0.3, 1 / 365]), np.log([1.0, 50.0, 0.5, 6.0, 10.0])
    for *parameters, maturity in np.exp(generator.uniform(low, high, (count, 5))):
        yield jc.Heston(*parameters, generator.uniform(-0.95, 0.5)), maturity


@pytest.mark.slow
def test_real_fits_and_synthetic_models():
    cases = [(model, maturity) for model in FITS.values() for maturity in (1 / 52, 0.25, 1.0, 5.0)]
    cases += [(jc.Heston(0.04, 0.5, 0.04, 1.0, -0.9), 10.0), *synthetic_cases(40)]
    # These have the sharpest peaks of several hundred more.
    cases += [
        (jc.Heston(0.03, 1.067, 0.085, 1.878, -0.041), 0.411),
        (jc.Heston(0.015, 0.41, 0.016, 4.569, 0.379), 0.075),
    ]
    biases = {case: bias_of(*case, default_count(*case)) for case in cases}
    assert not {case: bias for case, bias in biases.items() if not bias < 1e-4}


@pytest.mark.slow
def test_the_quadrature_sees_the_bias_that_a_sample_shows():
    model, strikes = FITS["SPX March 2020"], np.linspace(0.4, 2, 33)
    spot = np.asarray(jc.simulate(model, jax.random.key(0), [1.0], 10**6, spot=1.0, steps=1).spot)
    sampled = np.array([np.maximum(strike - spot, 0).mean() for strike in strikes])
    bias = np.abs(sampled - jc.price(model, strikes, 1.0, spot=1.0, call=False)).max()
    assert bias > 5e-3
    np.testing.assert_allclose(bias_of(model, 1.0, 1), bias, atol=1.5e-3)
