"""The implied-vol workload, and the fastest vectorised solvers we found, behind one signature."""

import math

import numpy as np


def workload(n):
    """Undiscounted (price, strike, maturity, forward, call, true_vol) of `n` options.

    Maturities run from a week to three years and vols from 8% to 80%. Strikes lie up to four
    deviations below the forward and three above; calls and puts fall on both sides of it.
    """
    rng = np.random.default_rng(0)
    maturity = np.exp(rng.uniform(math.log(7 / 365), math.log(3), n))
    vol = rng.uniform(0.08, 0.8, n)
    forward = rng.uniform(50, 150, n)
    deviations = rng.uniform(-4, 3, n)
    call = rng.random(n) < 0.5

    total_vol = vol * np.sqrt(maturity)
    strike = forward * np.exp(deviations * total_vol)
    sign = np.where(call, 1, -1)
    erfc = np.vectorize(math.erfc, otypes=[float])
    asset, cash = (
        0.5 * erfc(sign * (deviations + shift * total_vol) / math.sqrt(2)) for shift in (-0.5, 0.5)
    )
    return sign * (forward * asset - strike * cash), strike, maturity, forward, call, vol


def pyvolr(price, strike, maturity, forward, call):
    """Jäckel's algorithm in Rust, on all cores."""
    from pyvolr import black76

    # Numeric flags, because it reads an array of strings one at a time.
    return black76.implied_vol(price, np.where(call, 1, -1), forward, strike, maturity, 0.0)


def fast_vollib(price, strike, maturity, forward, call):
    """Jäckel's algorithm in JAX, the fastest of this package's backends. It needs float64 on."""
    from fast_vollib.jackel.jax_backend import jackel_iv_black_jax

    # It takes a single forward and maturity.
    total_vol = jackel_iv_black_jax(price / forward, 1.0, strike / forward, 1.0, call)
    return np.asarray(total_vol) / np.sqrt(maturity)


def lbriv(price, strike, maturity, forward, call):
    """Jäckel's algorithm in Cython, on one core."""
    from lbriv import vectorized_implied_vol_strikes

    # It takes a single forward and option type.
    price, strike = price / forward, strike / forward
    total_vol = np.empty_like(price)
    for chosen, sign in ((call, 1), (~call, -1)):
        total_vol[chosen] = vectorized_implied_vol_strikes(price[chosen], 1.0, strike[chosen], sign)
    return total_vol / np.sqrt(maturity)


PEERS = {"pyvolr": pyvolr, "fast-vollib": fast_vollib, "lbriv": lbriv}
