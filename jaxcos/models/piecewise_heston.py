"""Heston's model with parameters that change at fixed times."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models import explosion
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.heston import Heston, shift_variance, step_back
from jaxcos.numerics.elementary import times_i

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
        w = times_i(u)
        zero = jnp.zeros_like(w)
        b, total = self._back_through(partial(step_back, w), (zero, zero), self._pieces(maturity))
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
        state = jnp.zeros_like(s), jnp.ones_like(s, bool)
        return self._back_through(partial(explosion.step_back, s), state, self._pieces(maturity))[1]

    def _carried_back(self, step: Callable[..., Any], state: Any, start: Array, end: Array) -> Any:
        """`step(state, time, κ, θ, σ, ρ)` for each piece between two times, the last one first."""
        times, *parameters = self._pieces(end)
        return self._back_through(step, state, [times - self._pieces(start)[0], *parameters])

    @staticmethod
    def _back_through(step: Callable[..., Any], state: Any, pieces: list[Array]) -> Any:
        return lax.scan(lambda x, piece: (step(x, *piece), None), state, pieces, reverse=True)[0]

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
