"""Bermudans, Americans and barriers, by a backward recursion on Fourier coefficients.

The method is that of Fang and Oosterlee (2009, 2011), on a periodic series. The option's value is
held as a Fourier series in the log-moneyness x. A step back in time multiplies each mode by the
model's characteristic function φ, which gives the continuation value. On each date the contract
then changes that value, by exercise or by a knock-out.

Under Heston's variance `finite_differences` comes first. This method then serves jumps that are
known only by their φ, and the concrete options which that misses.

A price passes through the modules in this order.

1. `task` describes the options, `put` turns each call into a put, and `schedule` gives the steps.
2. `grid` chooses the range of x and the first level of resolution, from the bounds in `tails`.
   `resolutions` lists the levels.
3. `solver` evaluates one level. It builds a `domain`, which is the range of x as one period, the
   model's steps (`transitions`, with `variance` for Heston's), and the contract's rule for a date
   (`events`). `recursion` applies the last two in turn, from maturity back to today. `american`
   extrapolates three such Bermudans to exercise at any time. `series_solver` and `spectral_filter`
   hold what this solver shares with that of the Asians, and `base` what both share with finite
   differences.

No module here has a derivative rule. The engine differentiates step 3 with the grid and the level
held fixed, and the model's parameters enter that step only through `transitions`.

The market is any `TermStructure`. Where its rates are not flat, each step gets its own drift and
discount, and the range covers the drift up to every date.

The choice of the grid is always compiled. The rest runs on NumPy's arrays and on JAX's, and
`xp` is whichever of the two libraries the inputs belong to.

Symbols:
    x: The log-moneyness of the equivalent put, whose payoff is (1 − e^x)⁺.
    t: The position of x in the period, from 0 to 1. Times are called `start`, `end` or `maturity`.
    y: The log return of the forward, which is the move of x less the drift of the rates.
    u, w: A frequency, and the exponent in E[e^(wy)].
    c: Fourier coefficients, with the axes (row of options, node of the variance, mode).
"""
