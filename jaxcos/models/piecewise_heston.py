"""Heston's model with parameters that change at fixed times."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models import explosion
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.heston import Heston, shift_variance
from jaxcos.numerics import elementary as el
from jaxcos.numerics import riccati

_PER_PIECE = ("kappa", "theta", "sigma", "rho")


class PiecewiseHeston(AnalyticModel):
    """Heston's model with κ, θ, σ and ρ constant from each of `start_times` to the next.

    Each of the four is an array with one value per piece, or a scalar that all pieces share.
    The first piece starts at 0 and the last never ends. Vega is per unit of √v0.
    """

    v0: Parameter
    start_times: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter

    domain = {**Heston.domain, "start_times": NON_NEGATIVE}
    constants = ("start_times",)

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """Heston's v0·B + Σ κθ∫B dt, with B carried back from maturity through each piece."""
        w = el.times_i(u)
        q = w * (w - 1)

        def step_back(state: tuple[Array, Array], piece: list[Array]) -> tuple[Any, None]:
            (b, total), (time, kappa, theta, sigma, rho) = state, piece
            beta = kappa - rho * sigma * w
            d2 = riccati.discriminant(w, kappa, sigma, rho)
            ratio, integral, memory = riccati.solve(q, beta, d2, sigma, time)
            # The solution from 0, plus what is left of the start value b. Nothing is subtracted
            # from b, which may be far larger than the result.
            z = -(sigma**2) * b * ratio
            integral += 2 * b * ratio * el.log1p_ratio(z, 1 + z)
            b = q * ratio + b * memory * el.reciprocal(1 + z)
            return (b, total + kappa * theta * integral), None

        zero = jnp.zeros_like(w)
        (b, total), _ = lax.scan(step_back, (zero, zero), self._pieces(maturity), reverse=True)
        return self.v0 * b + total

    def conditions(self) -> Mapping[str, Any]:
        self._check_lengths()
        times = self.start_times
        return {
            "start_times begins at 0": times[0] == 0,
            "start_times increases": (times[1:] > times[:-1]).all(),
        }

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return explosion.bisect_strip(self._has_moment, maturity)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        kappa, sigma, rho = [4.0, 2.0, 1.0], [1.5, 1.0, 0.7], [-0.5] * 3
        return [cls(short_vol**2, [0.0, 0.25, 1.0], kappa, [long_vol**2] * 3, sigma, rho)]

    def _has_moment(self, maturity: Array, s: Array) -> Array:
        def step_back(b: Array, piece: list[Array]) -> tuple[Array, Array]:
            time, kappa, _, sigma, rho = piece
            beta = kappa - rho * sigma * s
            shifted = beta - sigma**2 * b
            d2 = riccati.discriminant(s, kappa, sigma, rho)
            # For real s, tanh(dt/2)/d gives B in far fewer operations than `riccati.solve`.
            half = 0.5 * time * jnp.sqrt(jnp.abs(d2)) + 1e-15
            ratio = 0.5 * time * jnp.where(d2 < 0, jnp.tan(half), jnp.tanh(half)) / half
            b = (b + ratio * (s * (s - 1) - beta * b)) / (1 + ratio * shifted)
            return b, explosion.stays_finite(shifted, d2, time)

        _, finite = lax.scan(step_back, jnp.zeros_like(s), self._pieces(maturity), reverse=True)
        return finite.all(axis=0)

    def _pieces(self, maturity: Parameter) -> list[Array]:
        """The time that each piece runs before maturity, and its κ, θ, σ and ρ."""
        self._check_lengths()
        starts = lax.stop_gradient(jnp.asarray(self.start_times, float))
        ends = jnp.append(starts[1:], jnp.inf)
        # At a breakpoint only the piece that ends there moves with maturity; `clip` would split it.
        begun = (maturity > starts) | (starts == 0)
        times = jnp.where(begun, jnp.where(maturity <= ends, maturity, ends) - starts, 0)
        return [times, *(jnp.full(starts.shape, getattr(self, name), float) for name in _PER_PIECE)]

    def _check_lengths(self) -> None:
        shape = np.shape(self.start_times)
        if len(shape) != 1 or shape[0] == 0:
            raise ValueError(f"start_times must be a list of one or more times, got shape {shape}")
        for name in _PER_PIECE:
            if (found := np.shape(getattr(self, name))) not in ((), shape):
                raise ValueError(
                    f"{name} must be a scalar or have one value for each of the {shape[0]} "
                    f"start_times, got shape {found}"
                )
