"""What a model is made of, for contracts that depend on its path and not only on φ."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcos.models.base import Model, Parameter, is_user_defined, parts_of, supplies
from jaxcos.models.jumps import PoissonJumps


class SquareRootVariance(NamedTuple):
    """dv = κ(θ − v) dt + σ√v dZ from v0, where Z has the correlation ρ with the forward."""

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter


class Dynamics(NamedTuple):
    """ln F as the sum of two independent parts, of which one may be None."""

    variance: SquareRootVariance | None  # It drives a diffusion, as in Heston's model.
    increments: Model | None  # A model with independent increments.

    @property
    def is_stationary(self) -> bool:
        """Whether the law of a step is known to depend on its length alone.

        Built-in models with independent increments are Lévy processes. A user's need not be one.
        """
        return self.increments is None or not is_user_defined(self.increments)


class JumpDiffusion(NamedTuple):
    """ln F as a diffusion with Poisson jumps. Its variance is a square-root one, plus `vol`²."""

    vol: Parameter = 0.0
    jumps: PoissonJumps | None = None
    #: Its κ, θ, σ and ρ are vectors, with an entry for each piece of time.
    variance: SquareRootVariance | None = None
    start_times: Parameter = (0.0,)  #: Of those pieces.


def is_lognormal(model: Model) -> bool:
    """Whether the model is geometric Brownian motion, in one asset or two."""
    return supplies(model, "lognormal_vols")


def has_one_variance(model: Model) -> bool:
    """Whether the model is Heston's, alone or with independent jumps."""
    return supplies(model, "heston_and_jumps")


def has_piecewise_variance(model: Model) -> bool:
    """Whether the model is Heston's with parameters that change at fixed times."""
    return supplies(model, "_jump_diffusion") and not model.independent_increments


def dynamics_of(model: Model) -> Dynamics:
    """The parts of a model that has one variance, or else independent increments."""
    if not has_one_variance(model):
        return Dynamics(variance=None, increments=model)
    heston, jumps = parts_of(model)
    variance = SquareRootVariance(heston.v0, heston.kappa, heston.theta, heston.sigma, heston.rho)
    return Dynamics(variance, increments=jumps)


def is_jump_diffusion(model: Model) -> bool:
    """Whether the model has a `JumpDiffusion`, which says more than φ does."""
    if has_one_variance(model):
        _, jumps = parts_of(model)
        return jumps is None or is_jump_diffusion(jumps)
    return is_lognormal(model) or supplies(model, "_jump_diffusion")


def jump_diffusion_of(model: Model) -> JumpDiffusion:
    """The coefficients of a model for which `is_jump_diffusion` holds."""
    variance, increments = dynamics_of(model)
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
