"""Names for what annotations refer to.

Much of the package runs unchanged on NumPy's arrays, JAX's arrays and Python's numbers, which have
no common static type. These aliases tell the reader what such a value holds, and the type checker
treats them as unknown. Code that takes one library's arrays only says `jax.Array` or `np.ndarray`.
"""

from typing import Annotated, Any, TypeAlias

FloatArray: TypeAlias = Annotated[Any, "real numbers, in NumPy or JAX, or one Python float"]
ComplexArray: TypeAlias = Annotated[Any, "complex numbers, in NumPy or JAX"]
IntArray: TypeAlias = Annotated[Any, "whole numbers, in NumPy or JAX, or one Python int"]
BoolArray: TypeAlias = Annotated[Any, "truth values, in NumPy or JAX, or one Python bool"]
AnyArray: TypeAlias = Annotated[Any, "an array of any element type, in NumPy or JAX"]
PyTree: TypeAlias = Annotated[Any, "arrays in nested containers that JAX can flatten"]
Namespace: TypeAlias = Annotated[Any, "the module `numpy` or `jax.numpy`"]

Shape: TypeAlias = tuple[int, ...]
