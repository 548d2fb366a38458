"""What a model is made of, for contracts that depend on its path and not only on φ."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from jaxcos.models.base import (
    Model,
    Parameter,
    heston_and_jumps_of,
    is_user_defined,
    sum_of,
    summands,
    supplies,
)
from jaxcos.models.jumps import CombinedJumps, DatedJumps, PoissonJumps
from jaxcos.numerics.arrays import safe_sqrt


class SquareRootVariance(NamedTuple):
    """dv = κ(θ − v) dt + σ√v dZ from v0, where Z has the correlation ρ with the forward."""

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter


class Dynamics(NamedTuple):
    """ln F as the sum of three independent parts, of which two may be None."""

    variance: SquareRootVariance | None  # It drives a diffusion, as in Heston's model.
    increments: Model | None  # A model with independent increments, apart from the events.
    events: DatedJumps | None

    @property
    def is_stationary(self) -> bool:
        """Whether the law of a step, but for the events, is known to depend on its length alone."""
        return self.increments is None or is_levy(self.increments)


class JumpDiffusion(NamedTuple):
    """ln F as a diffusion with jumps. Its variance is a square-root one, plus `vol`²."""

    vol: Parameter = 0.0
    jumps: PoissonJumps | None = None
    #: Its κ, θ, σ and ρ are vectors, with an entry for each piece of time.
    variance: SquareRootVariance | None = None
    start_times: Parameter = (0.0,)  #: Of those pieces.
    events: DatedJumps | None = None

    def plus(self, other: "JumpDiffusion") -> "JumpDiffusion":
        """The sum of two independent ones, of which at most one has a square-root variance."""
        jumps = [each.jumps for each in (self, other) if each.jumps is not None]
        events = [each.events for each in (self, other) if each.events is not None]
        return (other if self.variance is None else self)._replace(
            vol=safe_sqrt(self.vol**2 + other.vol**2),
            jumps=functools.reduce(CombinedJumps, jumps) if jumps else None,
            events=functools.reduce(DatedJumps.plus, events) if events else None,
        )


def is_events(model: Model | type[Model]) -> bool:
    """Whether the model moves on known dates only."""
    return supplies(model, "_dated_jumps")


def is_levy(model: Model) -> bool:
    """Whether a model with independent increments is known to have stationary ones.

    Built-in models do, but for events. A user's need not.
    """
    return not is_user_defined(model) and not any(map(is_events, summands(model)))


def is_lognormal(model: Model) -> bool:
    """Whether the model is geometric Brownian motion, in one asset or two."""
    return supplies(model, "lognormal_vols")


def has_one_variance(model: Model) -> bool:
    """Whether the model is Heston's, alone or with independent jumps."""
    return supplies(model, "heston_and_jumps")


def has_piecewise_variance(model: Model) -> bool:
    """Whether the model is Heston's with parameters that change at fixed times, plus any jumps."""
    has_variance = supplies(model, "_jump_diffusion") and not model.independent_increments
    return has_variance and not has_one_variance(model)


def has_single_factor_variance(model: Model) -> bool:
    """Whether the model is Heston's, with constant or piecewise parameters, plus any jumps."""
    return has_one_variance(model) or has_piecewise_variance(model)


def dynamics_of(model: Model) -> Dynamics:
    """The parts of a model that has one variance, or else independent increments."""
    variance, rest = _variance_and_rest(model)
    parts = () if rest is None else summands(rest)
    events = [jumps for part in parts if (jumps := part._dated_jumps()) is not None]
    others = [part for part in parts if not is_events(part)]
    return Dynamics(
        variance,
        increments=sum_of(others) if others else None,
        events=functools.reduce(DatedJumps.plus, events) if events else None,
    )


def is_jump_diffusion(model: Model) -> bool:
    """Whether the model has a `JumpDiffusion`, which says more than φ does."""
    if has_one_variance(model):
        _, jumps = heston_and_jumps_of(model)
        return jumps is None or is_jump_diffusion(jumps)
    return is_lognormal(model) or supplies(model, "_jump_diffusion")


def jump_diffusion_of(model: Model) -> JumpDiffusion:
    """The coefficients of a model for which `is_jump_diffusion` holds."""
    variance, increments = _variance_and_rest(model)
    if variance is not None:
        v0, *others = variance
        one_piece = SquareRootVariance(v0, *(jnp.full(1, value, float) for value in others))
        rest = JumpDiffusion() if increments is None else jump_diffusion_of(increments)
        return rest._replace(variance=one_piece)
    if (vols := model.lognormal_vols()) is not None:
        return JumpDiffusion(vol=vols[0])
    coefficients = model._jump_diffusion()
    assert coefficients is not None
    return coefficients


def _variance_and_rest(model: Model) -> tuple[SquareRootVariance | None, Model | None]:
    """The model's one variance if it has that, and what it adds to the diffusion so driven."""
    if not has_one_variance(model):
        return None, model
    heston, jumps = heston_and_jumps_of(model)
    variance = SquareRootVariance(heston.v0, heston.kappa, heston.theta, heston.sigma, heston.rho)
    return variance, jumps
