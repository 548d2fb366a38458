"""What users call: prices, Greeks, vols, densities and cumulants.

Each is written once. It runs in NumPy around the engine's programs if its inputs are concrete, and
is traced if they are not. A contract has a folder of its own, and a row in `offers`.
"""
