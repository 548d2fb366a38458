"""A million Heston paths of 52 steps beside PyFENG and QuantLib, and what other paths cost.

Run it as `python -m benchmarks.simulation`. The peers use Andersen's QE scheme with its martingale
correction. A bias is that of a one-year put at the money, per unit of spot, with its standard
error. The spot, whose mean is known, is a control variate.
"""

import itertools
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyfeng
import QuantLib as ql

import jaxcos as jc
from benchmarks.measure import FITS, costs, faster, pretty, race, row

PATHS, STEPS = 10**6, 52
WEEKS = np.arange(1, STEPS + 1) / STEPS
#: QuantLib makes one path at a time, so it is timed on a share of them and scaled up.
QUANTLIB_PATHS = PATHS // 20
#: A bias is measured on this many samples of a million paths.
SAMPLES = 12
_seeds = itertools.count(1)


def by_jaxcos(model, times):
    return jc.simulate(model, jax.random.key(next(_seeds)), times, PATHS, spot=1.0, steps=STEPS)


def by_pyfeng(model, keeps_weeks):
    """The log spot and the variance, at each week or at the last."""
    peer = pyfeng.HestonMcAndersen2008(
        model.v0, vov=model.sigma, mr=model.kappa, rho=model.rho, theta=model.theta
    )
    peer.configure(n_path=PATHS, dt=1 / STEPS, rn_seed=next(_seeds), antithetic=False)
    variance, log_spot, integral, correction = np.full(PATHS, model.v0), 0.0, 0.0, 0.0
    spots, variances, last_kept, weeks_since = [], [], variance, 0
    for week in range(1, STEPS + 1):
        variance, mean, extra = peer.cond_states_step(1 / STEPS, variance)
        integral, correction = integral + mean / STEPS, correction + extra["qe_m_corr"]
        weeks_since += 1
        if keeps_weeks or week == STEPS:
            length, weeks_since = weeks_since / STEPS, 0
            log_spot = log_spot + correction
            log_spot += peer.draw_log_return(length, last_kept, variance, integral / length)
            last_kept, integral, correction = variance, 0.0, 0.0
            spots.append(np.exp(log_spot))
            variances.append(variance)
    return [spots, variances]


def by_quantlib(model):
    """The last spots. The other weeks are made, but not copied out."""
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0, ql.Actual360()))
    process = ql.HestonProcess(
        *(no_rate, no_rate, ql.QuoteHandle(ql.SimpleQuote(1.0)), *jax.tree.leaves(model)),
        ql.HestonProcess.QuadraticExponentialMartingale,
    )
    uniform = ql.UniformRandomSequenceGenerator(2 * STEPS, ql.UniformRandomGenerator(next(_seeds)))
    generator = ql.GaussianMultiPathGenerator(
        process, ql.TimeGrid(1.0, STEPS), ql.GaussianRandomSequenceGenerator(uniform)
    )
    return [generator.next().value()[0].back() for _ in range(QUANTLIB_PATHS)]


def bias(model, draw_last_spots):
    spots = np.concatenate([draw_last_spots() for _ in range(SAMPLES)])
    puts = np.maximum(1 - spots, 0)
    puts -= np.cov(puts, spots)[0, 1] / spots.var() * (spots - 1)
    gap = puts.mean() - jc.price(model, 1.0, 1.0, spot=1.0, call=False)
    return f"bias {gap:.0e} ± {puts.std() / len(puts) ** 0.5:.0e}"


def beside_peers(name):
    model = FITS[name]
    notes = {
        "jaxcos": bias(model, lambda: by_jaxcos(model, [1.0]).spot[:, -1]),
        "PyFENG": bias(model, lambda: by_pyfeng(model, False)[0][-1]),
        "QuantLib": "the same scheme as PyFENG",
    }
    for kept, times in {"every week": WEEKS, "the last week": [1.0]}.items():
        contenders = {
            "jaxcos": partial(by_jaxcos, model, times),
            "PyFENG": partial(by_pyfeng, model, len(times) > 1),
            "QuantLib": partial(by_quantlib, model),
        }
        seconds = race(contenders, rounds=3, seconds=0)
        seconds["QuantLib"] *= PATHS / QUANTLIB_PATHS
        faster(f"{name}, keeping {kept} (QuantLib: {pretty(seconds['QuantLib'])})", seconds, notes)


def with_gradient(name, model):
    def mean_put(model, key):
        return jnp.maximum(1 - jc.simulate(model, key, WEEKS, PATHS // 10, spot=1.0).spot, 0).mean()

    functions = {"value": jax.jit(mean_put), "gradient": jax.jit(jax.grad(mean_put))}
    first = {}
    for kind, function in functions.items():
        start = time.perf_counter()
        jax.block_until_ready(function(model, jax.random.key(0)))
        first[kind] = pretty(time.perf_counter() - start)
    seconds = race(functions, lambda: (model, jax.random.key(0)), rounds=3, seconds=0)
    costs(
        f"{name}: gradient of 100,000 weekly paths", seconds["gradient"], "value", seconds["value"]
    )
    row("Their first calls", first["gradient"], f"value: {first['value']}", "")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in ("SPX 2011", "SPX March 2020"):
        beside_peers(name)
    with_gradient("SPX 2011", FITS["SPX 2011"])
    with_gradient("Variance gamma", jc.VarianceGamma(0.2, -0.18, 0.4))
