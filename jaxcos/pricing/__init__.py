"""The functions that users call, and the steps that every contract shares around its solver.

A call's arguments become `Inputs` (`inputs.py`), and then an `OptionBatch` in which invalid entries
are harmless (`options.py`). `registry.py` finds the contract's function in `contracts/`, which asks
the engine for one or more components and returns a `Valuation` (`valuation.py`). `assembly.py`
turns that into the result. `call.py` runs these steps in order.
"""
