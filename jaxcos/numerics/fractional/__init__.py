"""Fractional integrals of order 1/2 to 1 on [0, 1], and the Riccati equation in them."""
