"""The exponential of matrices whose eigenvalues reach far into the left half plane."""

from typing import Any

import numpy as np

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import steps

# With W = 1/(1 − γz) and Y = W − 1, e^z = W Σ L_j(1/γ) (−Y)^j, in Laguerre's polynomials (Nørsett,
# 1978). Five terms, with 1/γ the third root of L₅, are of fifth order, stable, and 0 at infinity.
_POLE = float(np.polynomial.laguerre.lagroots([0, 0, 0, 0, 0, 1])[2])
_TERMS = (np.polynomial.laguerre.lagvander(_POLE, 4)[0] * (-1.0) ** np.arange(5)).tolist()


def exponential(matrices: Any, squarings: int) -> Any:
    """exp of each, however large. Five `squarings` give about 1e-8, and each more gains 32-fold."""
    xp, eye = namespace(matrices), np.eye(matrices.shape[-1])
    scaled = matrices * (1 / (_POLE * 2**squarings))
    w = xp.linalg.inv(eye - scaled)
    y = dot(w, scaled)
    square = dot(y, y)
    upper = dot(square, _TERMS[2] * eye + _TERMS[3] * y + _TERMS[4] * square)
    # The 1 is kept apart, or each squaring would double the rounding error of the slow modes.
    excess = y + dot(w, _TERMS[1] * y + upper)
    return eye + steps(lambda _, x: 2 * x + dot(x, x), squarings, excess)
