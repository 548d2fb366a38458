"""What parity is to European chains: the market at which American calls and puts agree.

All of it is NumPy on the host, in float64, and compiles nothing.
"""
