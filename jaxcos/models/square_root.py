"""The affine transform of one square-root variance, dv = κ(θ − v) dt + σ√v dZ, over a period.

With w = iu, E[exp(w ΔX + b·v(end)) | v(start)] = exp(A + B·v(start)), where in the time to go

    B' = q/2 − βB + σ²B²/2,   B(0) = b,   A = κθ ∫B dt,   q = w(w − 1),   β = κ − ρσw.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics import riccati
from jaxcos.numerics.arrays import safe_sqrt

State = TypeVar("State")


class Piece(NamedTuple):
    """A stretch of time over which the parameters of the variance are constant."""

    duration: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter


class Exponent(NamedTuple):
    """The B and A of exp(A + B·v)."""

    coefficient: Array
    constant: Array


class VarianceFactor(Protocol):
    """A model of one square-root variance whose parameters are constant on pieces of time."""

    @property
    def v0(self) -> Parameter: ...

    def _back_through(
        self, step: Callable[[State, Piece], State], state: State, start: Parameter, end: Parameter
    ) -> State:
        """`state = step(state, piece)` for each piece between two times, the last piece first."""

    def _pieces_between(self, start: Parameter, end: Parameter) -> Piece:
        """All pieces, as vectors. A duration is the time that the piece runs between the two."""


def beta_and_discriminant(
    w: Array, kappa: Parameter, sigma: Parameter, rho: Parameter
) -> tuple[Array, Array]:
    """β, and the discriminant d² = β² − σ²q of the Riccati equation."""
    return kappa - rho * sigma * w, riccati.discriminant(w, kappa, sigma, rho)


def step_back(w: Array, later: Exponent, piece: Piece) -> Exponent:
    """The exponent at the start of a piece, given the exponent at its end."""
    b, sigma = later.coefficient, piece.sigma
    q = w * (w - 1)
    beta, discriminant = beta_and_discriminant(w, piece.kappa, sigma, piece.rho)
    b_over_q, integral, sensitivity = riccati.solve(q, beta, discriminant, sigma, piece.duration)
    # B is the solution that starts from 0, plus what remains of the start value b. This form
    # subtracts nothing from b, which may be far larger than the result.
    z = -(sigma**2) * b * b_over_q
    integral += 2 * b * b_over_q * el.log1p_ratio(z, 1 + z)
    return Exponent(
        coefficient=q * b_over_q + b * sensitivity * el.reciprocal(1 + z),
        constant=later.constant + piece.kappa * piece.theta * integral,
    )


def affine_step(
    factor: VarianceFactor, u: Array, coefficient: Array, start: Parameter, end: Parameter
) -> tuple[Array, Array]:
    """`Model.affine_step` for a model whose only factor is this variance."""
    u, b = jnp.broadcast_arrays(jnp.asarray(u, complex), jnp.asarray(coefficient, complex)[0])
    at_end = Exponent(b, jnp.zeros_like(b))
    at_start = factor._back_through(partial(step_back, el.times_i(u)), at_end, start, end)
    return at_start.constant, at_start.coefficient[None]


def shift_variance(variance: Parameter, shift: Parameter) -> Array:
    """(√variance + shift)², with finite derivatives at variance 0."""
    return variance + shift * (2 * safe_sqrt(jnp.asarray(variance)) + shift)
