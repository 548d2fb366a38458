"""The one runtime: it batches, refines, differentiates and compiles for every solver.

`solve.py` is its entry. The engine knows solvers only through `methods/solver.py`, and knows
nothing of contracts or markets.
"""
