"""The mathematics of pricing: each solver's values and errors at a given resolution.

`solver.py` defines what a solver is. The other files in this folder price European payoffs from the
characteristic function φ, and each subfolder holds another solver.

The European formulas share this notation. With the log return y = ln(F_T/F_0) and w = iu, the
characteristic function is φ(u) = E[e^(wy)]. The log-strike is z = ln(K/F). Arrays have a row for
each maturity.
"""
