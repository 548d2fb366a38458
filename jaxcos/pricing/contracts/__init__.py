"""The mathematics of each contract: how its value is made up of components that solvers can value.

Each function here takes a model, an `OptionBatch` and a method, and returns a `Valuation`. It is
written once for prices and Greeks, since for Greeks the batch's numbers are `Expansion`s.
`common.py` is no contract, but holds the formulas that several of them share.
"""
