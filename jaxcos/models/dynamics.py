"""What a model is made of, for contracts that depend on its path and not only on φ."""

from typing import NamedTuple

from jaxcos.models.base import Model, is_user_defined
from jaxcos.models.bates import Bates
from jaxcos.models.heston import Heston
from jaxcos.models.merton import Merton


class Dynamics(NamedTuple):
    """ln F as the sum of two independent parts, of which one may be None."""

    variance: Heston | None
    increments: Model | None  # Whose increments are independent.

    @property
    def is_stationary(self) -> bool:
        """Whether a step depends on its length alone. A user's model need not be so."""
        return self.increments is None or not is_user_defined(self.increments)


def has_one_variance(model: Model) -> bool:
    return type(model).log_cf in (Heston.log_cf, Bates.log_cf)


def dynamics_of(model: Model) -> Dynamics:
    """The parts of a model with independent increments, or with one variance."""
    if isinstance(model, Bates) and has_one_variance(model):
        jumps = Merton(0.0, model.jump_intensity, model.jump_mean, model.jump_vol)
        return Dynamics(Heston(model.v0, model.kappa, model.theta, model.sigma, model.rho), jumps)
    if isinstance(model, Heston) and has_one_variance(model):
        return Dynamics(model, None)
    return Dynamics(None, model)
