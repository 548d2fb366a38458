"""The rows of the speed table for batches under `vmap`. `benchmarks.speed` prints them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcos as jc
from benchmarks import peers
from benchmarks.measure import (
    PARAMETERS,
    costs,
    faster,
    median_race,
    race,
    training_grid,
    unlike_parameters,
)

# A peer prices one member after another, so a sample of the batch gives its time.
SAMPLE_SHARE = 20


def with_whole_batches(times, sampled):
    return {name: time * (SAMPLE_SHARE if name in sampled else 1) for name, time in times.items()}


def unlike_models(count=1000):
    (strike, maturity), parameters = training_grid(), unlike_parameters(count)
    models, sample = jc.Heston(*jnp.asarray(parameters.T)), parameters[::SAMPLE_SHARE].tolist()

    def price(model, **settings):
        return jc.price(model, strike, maturity, forward=1.0, **settings)

    def vols(model):
        return jc.model_vol(model, strike, maturity, forward=1.0)

    def on_batch(function):
        compiled = jax.jit(function)
        return lambda: compiled(models)

    def on_sample(peer):
        return lambda: [peer(*row) for row in sample]

    ours = on_batch(jax.vmap(price))
    true = np.array([price(jc.Heston(*row), method=jc.LordKahl()) for row in sample])
    by_row = np.broadcast_to(strike, true.shape[1:])
    rivals = {name: on_sample(make(by_row, maturity[:, 0])) for name, make in peers.PRICERS.items()}
    errors = {name: abs(np.array(rival()) - true).max() for name, rival in rivals.items()}
    errors["jaxcos"] = abs(ours()[::SAMPLE_SHARE] - true).max()
    notes = {name: f"error {error:.0e}" for name, error in errors.items()}
    trial = race(rivals, rounds=1, seconds=0)
    fastest = min(rivals, key=trial.get)

    work = f"{count:,} unlike Hestons"
    times = median_race({"jaxcos": ours, fastest: rivals[fastest]}, of="jaxcos", rounds=5)
    faster(f"{work}, `vmap(price)`", with_whole_batches(times, [fastest]), notes)
    for name, function in {
        "`lax.map` of `price`": lambda models: lax.map(price, models),
        "`vmap(model_vol)`": jax.vmap(vols),
        "`vmap(greeks)`": jax.vmap(lambda model: jc.greeks(model, strike, maturity, forward=1.0)),
    }.items():
        times = median_race({name: on_batch(function), "price": ours}, of=name, rounds=3)
        costs(f"{work}, {name}", times[name], "`vmap(price)`", times["price"])


def hedging_states(count=20_000, days=182):
    """One call at synthetic pairs of spot and variance, such as the paths of a hedge pass."""
    rng = np.random.default_rng(0)
    spots, variances = np.exp(rng.normal(0, 0.15, count)), 1e-4 + rng.gamma(0.5, 0.12, count)

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def price_and_delta(spot, variance):
        return jc.price(jc.Heston(variance, *PARAMETERS[1:]), 1.0, days / 365, spot=spot)

    peer = peers.quantlib_states(1.0, days, PARAMETERS)
    sample = spots[::SAMPLE_SHARE].tolist(), variances[::SAMPLE_SHARE].tolist()
    contenders = {
        "jaxcos": lambda: price_and_delta(spots, variances),
        "QuantLib": lambda: peer(*sample),
    }
    difference = abs(contenders["jaxcos"]()[0][::SAMPLE_SHARE] - np.array(peer(*sample))).max()
    notes = {"jaxcos": "price and delta", "QuantLib": f"price alone, {difference:.0e} away"}
    times = with_whole_batches(median_race(contenders, of="jaxcos", rounds=3), ["QuantLib"])
    faster(f"One option at {count:,} pairs of spot and variance", times, notes)


def fits(start, quotes, count=64):
    """Fits to synthetic vols with 1% of noise: the `quotes`' own, and those of unlike Hestons."""
    terms = {"strike": quotes.strike, "maturity": quotes.maturity, "forward": quotes.forward}
    noise = 1 + np.random.default_rng(0).normal(0, 0.01, (count, len(quotes)))
    unlike = [jc.model_vol(jc.Heston(*row), **terms) for row in unlike_parameters(count)]

    def fit(vols):
        return jc.calibrate(start, jc.Quotes(**terms, implied_vol=vols)).rmse

    batched = jax.jit(jax.vmap(fit))

    def compare(work, all_vols):
        contenders = {"vmap": lambda: batched(all_vols), "loop": lambda: list(map(fit, all_vols))}
        np.testing.assert_allclose(contenders["vmap"](), contenders["loop"](), rtol=1e-6)
        times = median_race(contenders, of="vmap", rounds=1, seconds=0)
        costs(f"{count} {work} under `vmap`", times["vmap"], "a loop of plain calls", times["loop"])

    compare("such fits", noise * quotes.implied_vol)
    compare("fits to unlike surfaces", noise * np.array(unlike))
