"""American options under Black's model, from the integral equation of the exercise boundary.

The modules, from the bottom up:

- `discretisation`: the collocation nodes, the quadrature rules and their constant matrices.
- `equations`: the integral equations that the exercise boundary satisfies.
- `boundary`: their solution by Newton's method, with an estimate of its error.
- `premium`: a put's price, given its boundary.
- `value`: calls and puts in any market, each reduced to a put with a strike and a maturity of 1.
- `solver`: the interface to the engine.
- `search` and `inverse`: the implied vol.

Each formula is written once, with `xp` standing for `numpy` or `jax.numpy`. The pricer compiles
them with JAX, and the file reader runs them in NumPy. An array's last axis runs over the options.
"""
