"""Fractional integrals of order 1/2 to 1 on [0, 1], and rough Heston's Riccati equation in them."""
