"""Optax's wrappers, which pause, keep two sets of parameters, or ask for more than a gradient."""

import jax
import numpy as np
import optax
import pytest

import jaxcos as jc

COS = jc.COS(terms=64)
QUOTES = jc.Quotes(strike=[0.9, 1.1], maturity=1.0, forward=1.0, implied_vol=[0.22, 0.18])
SGD = optax.sgd(0.002)
LATE = optax.join_schedules([optax.constant_schedule(0), optax.constant_schedule(0.002)], [150])
WORKING = {
    "apply_every": optax.chain(optax.sgd(0.0005), optax.apply_every(4)),
    "MultiSteps": optax.MultiSteps(SGD, 12),
    "MultiSteps as a transformation": optax.MultiSteps(SGD, 3).gradient_transformation(),
    "MultiSteps of Marquardt": optax.MultiSteps(jc.levenberg_marquardt(), 12),
    "a long wait at zero": optax.sgd(LATE),
    "a warm-up from nearly zero": optax.sgd(optax.exponential_decay(1e-30, 1, 3, end_value=0.002)),
    "lookahead": optax.lookahead(SGD, sync_period=3, slow_step_size=0.5),
    "lookahead in a chain": optax.chain(optax.clip(10), optax.lookahead(SGD, 3, 0.5)),
    "opaque sam": optax.contrib.sam(SGD, optax.sgd(1e-4), opaque_mode=True),
}


def fit_with(optimizer, quotes=QUOTES, **options):
    return jc.calibrate(jc.Black(0.3), quotes, optimizer=optimizer, method=COS, **options)


QUICK = ("apply_every", "MultiSteps", "a long wait at zero", "lookahead")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in WORKING]
)
def test_an_optimiser_reaches_the_mean_vol(name):
    fit = fit_with(WORKING[name])
    assert fit.converged and fit.model.sigma == pytest.approx(0.2, abs=3e-5)


def test_one_that_never_moves_has_stalled():
    with pytest.warns(jc.AccuracyWarning, match="no step improves it"):
        assert fit_with(optax.sgd(0.0), max_steps=120).status == 2


@pytest.mark.parametrize(
    ("optimizer", "name"),
    [
        (optax.lookahead(optax.lbfgs(), 3, 0.5), "lookahead"),
        (optax.lookahead(jc.levenberg_marquardt(), 3, 0.5), "lookahead"),
        (optax.contrib.dpsgd(0.01, 1.0, 1.0, 0), "dpsgd"),
    ],
)
def test_one_that_cannot_work_is_refused_by_name(optimizer, name):
    with pytest.raises(TypeError, match=name):
        fit_with(optimizer)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MultiSteps", "lookahead"])
def test_the_wrappers_work_when_traced(name):
    days = jax.tree.map(lambda column: np.stack([column, column]), QUOTES)
    fits = jax.jit(jax.vmap(lambda quotes: fit_with(WORKING[name], quotes)))(days)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.model.sigma, 0.2, atol=3e-5)
