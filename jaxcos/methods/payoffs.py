"""The three payoffs that the methods value."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.numerics import elementary as el


class Payoff(NamedTuple):
    """A payoff whose value is an integral of E[e^(wy)] e^((growth − w)z) `transform`(−w)."""

    growth: int  # 1 for a put, which grows like the strike; 0 for a probability.
    is_density: bool = False

    @property
    def decay(self) -> int:
        """The power of the frequency by which the transform falls."""
        return 1 + self.growth - self.is_density

    def transform(self, p: Array) -> Array:
        if self.is_density:
            return jnp.ones_like(p)
        return el.reciprocal(p * (p + 1) if self.growth else p)

    def log_excess(self, w: Array) -> Any:
        """What the bounds for a probability must be raised by, to hold for a density."""
        return el.log(1 + jnp.abs(w.real) + jnp.abs(w.imag)) if self.is_density else 0.0

    def unit(self, z: Array, value: Array) -> Array:
        """What a tolerance is relative to: max(F, K), 1, or max(1, density)."""
        if self.is_density:
            return jnp.maximum(jnp.abs(value), 1)
        return jnp.exp(self.growth * jnp.maximum(z, 0))


PUT, DIGITAL, DENSITY = Payoff(1), Payoff(0), Payoff(0, is_density=True)
