"""Bermudans, Americans and barriers, by finite differences for the pricing equation.

The value u is held at nodes in the asset's price S and, under Heston, in the variance v. Going back
in time, it changes at the rate

    A u = ½ (v + s²) S² u_SS + (r − q) S u_S − r u      along S
        + ½ σ²v u_vv + κ(θ − v) u_v                     along v
        + ρσv S u_Sv + J u                              the mixed term, and the jumps

where s is a constant volatility. With escrowed dividends, S less the escrow takes the place of S in
the diffusion and the jumps. Nodes can be dense at a kink, at a barrier and at v = 0, which is
why this beats a Fourier series where the variance stays near 0, as it does in every real fit.

A price passes through the modules in this order.

1. `grid` measures the model and the contract, and decides where nodes are dense. All levels share
   that. `resolutions` lists the levels, each of which divides every step in S, v and time evenly.
2. `induction` evaluates one level. `asset` and `variance` place its nodes and give the derivatives
   on them, `jumps` gives J, and `timeline` cuts the time into periods. `stepping` takes the value
   back through one period, `events` says what the contract does to it on a date, and `dividends`
   what a cash dividend does.
3. The error falls as the square of the steps, so `solver` extrapolates two levels to steps of 0.

A task is the `PathTask` of the Fourier recursion. The market is any `TermStructure`, and is read
anew at each step. Anything else that happens on a known date is a knot of the timeline.

The engine differentiates step 2 with the grid and the level held fixed. Everything here is in JAX.

Symbols:
    S: The asset's price as a multiple of the strike.
    x: ln S.
    u: Values, with the axes (node of S, node of v). The second has one entry unless v is
        stochastic.
"""
