"""The 273,000 puts of Andersen and Lake's (2018) Heston grid: worst errors and throughput.

python -m benchmarks.andersen_lake
"""

import itertools
import time

import jax
import numpy as np

import jaxcos as jc
from tests.independent import heston_out_of_the_money

AWAY = [100.0001, 101, 110, 200, 1000, 10000]
STRIKES = np.array([*AWAY, *[100] * 7], float)
FORWARDS = np.array([*[100] * 6, *AWAY, 100], float)
VARIANCES = [1e-4, 0.0025, 0.04, 0.25, 1]
SLICES = np.array(
    list(
        itertools.product(
            VARIANCES,
            [0.01, 0.1, 0.5, 2],
            VARIANCES,
            [1e-4, 0.1, 0.5, 1, 3],
            [0, 0.1, -0.1, 0.5, -0.5, 0.95, -0.95],
            [0.0025, 0.1, 0.5, 2, 10, 30],
        )
    )
)
SAMPLE = 300


def run(method):
    def one(values):
        model, maturity = jc.Heston(*values[:5]), values[5]
        return jc.price_with_error(
            model, STRIKES, maturity, forward=FORWARDS, call=False, method=method
        )

    compiled = jax.jit(jax.vmap(one)).lower(SLICES).compile()
    start = time.perf_counter()
    result = jax.tree.map(np.asarray, compiled(SLICES))
    rate = result.value.size / (time.perf_counter() - start)
    print(
        f"{method}: {result.converged.sum():,} of {result.value.size:,} converged, "
        f"{np.mean(result.terms > 0):.0%} by the series, {rate:,.0f} prices a second"
    )
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    default, contour = run(jc.AdaptiveCOS()), run(jc.LordKahl())
    unit = np.maximum(STRIKES, FORWARDS)
    gap = abs(default.value - contour.value)
    print(f"Worst difference: {(gap / unit).max():.1e} × max(F, K)")
    print(
        f"Beyond the reported errors: {np.sum(gap > default.error + contour.error + 1e-15 * unit)}"
    )

    errors, rng = [], np.random.default_rng(0)
    for i, j in zip(*(rng.integers(size, size=SAMPLE) for size in gap.shape), strict=True):
        time_value = heston_out_of_the_money(SLICES[i, :5], STRIKES[j] / FORWARDS[j], SLICES[i, 5])
        true = float(FORWARDS[j] * time_value + max(STRIKES[j] - FORWARDS[j], 0))
        errors.append([abs(result.value[i, j] - true) / unit[j] for result in (default, contour)])
    worst = np.max(errors, axis=0)
    print(f"Against mpmath on {SAMPLE}: default {worst[0]:.1e}, LordKahl {worst[1]:.1e}")
