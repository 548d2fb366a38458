"""What a model is made of, for contracts that depend on its path and not only on φ."""

from typing import NamedTuple

from jaxcos.models.base import Model, Parameter, is_user_defined, parts_of, supplies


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


def is_lognormal(model: Model) -> bool:
    """Whether the model is geometric Brownian motion, in one asset or two."""
    return supplies(model, "lognormal_vols")


def has_one_variance(model: Model) -> bool:
    """Whether the model is Heston's, alone or with independent jumps."""
    return supplies(model, "heston_and_jumps")


def dynamics_of(model: Model) -> Dynamics:
    """The parts of a model that has one variance, or else independent increments."""
    if not has_one_variance(model):
        return Dynamics(variance=None, increments=model)
    heston, jumps = parts_of(model)
    variance = SquareRootVariance(heston.v0, heston.kappa, heston.theta, heston.sigma, heston.rho)
    return Dynamics(variance, increments=jumps)
