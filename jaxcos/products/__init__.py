"""The values that users build and get back: the terms of each contract, and the results.

Nothing here computes a price. `pricing/contracts/` has the mathematics of each contract.
"""
