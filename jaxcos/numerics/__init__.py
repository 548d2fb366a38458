"""Numerical building blocks that know nothing of models, contracts or markets.

There are three kinds: tools that let one formula run in NumPy or JAX (`arrays`, `loops`), tools
that control how JAX differentiates, batches and compiles (`rules`, `sequential`, `hints`), and
mathematical kernels, from elementary functions to Black's formula.
"""
