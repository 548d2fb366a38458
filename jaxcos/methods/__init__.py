"""The mathematics: from φ, maturities and log-strikes to values on a unit forward, and errors.

Arrays have a row for each maturity. With y = ln(F_T/F_0), w = iu and z = ln(K/F), φ(u) = E[e^(wy)].
"""
