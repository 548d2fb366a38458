"""Reading an American chain as the European one that has the same Black vols.

Put–call parity does not hold for American options. In its place, each expiry gets the forward and
the interest rate at which a call and a put of one strike have the same implied vol.

- `pairs` selects those calls and puts, and `fit` solves for the forwards and rates.
- `hypotheses` compares fits under different assumptions about the underlying.
- `style` uses them to find the exercise style, and `carry` the market of the whole chain.
- `equivalent` applies the results to the chain, and `black` prices and inverts the options.

All of it runs in NumPy in float64, and compiles nothing.
"""
