"""Contracts that depend on the path, by one backward recursion on Fourier coefficients.

It is that of Fang and Oosterlee (2009, 2011), on a periodic series. `recursion` holds it, a model
supplies a transition (`transitions`), and a contract what happens on a date (`events`). All of it
runs on NumPy's arrays and on JAX's.
"""
