"""A model as the independent sources that draw it."""

from typing import NamedTuple

from jaxcos.models import names
from jaxcos.models.base import Model, heston_and_jumps_of, is_user_defined, sum_of, summands
from jaxcos.models.double_heston import DoubleHeston
from jaxcos.models.dynamics import (
    dynamics_of,
    has_one_variance,
    is_lognormal,
)
from jaxcos.models.heston import Heston
from jaxcos.models.piecewise_heston import PiecewiseHeston
from jaxcos.models.square_root import VarianceFactor
from jaxcos.models.two_assets import TwoAssetHeston, TwoAssetModel
from jaxcos.simulation.gaussian import EventJumps, Lognormal
from jaxcos.simulation.inversion import Increments
from jaxcos.simulation.source import Source
from jaxcos.simulation.variance import SecondAsset, Variance


class Sources(NamedTuple):
    """The independent parts of a model, by the way in which each is drawn."""

    variances: tuple[Variance, ...] = ()
    lognormal: Lognormal | None = None
    events: EventJumps | None = None
    increments: Increments | None = None

    def in_order(self) -> list[Source]:
        """All that the model has, the variances first."""
        listed = *self.variances, self.lognormal, self.events, self.increments
        return [source for source in listed if source is not None]


def sources_of(model: Model, steps: int | None) -> Sources:
    """The sources of a model, or a ValueError if it has a part that none can draw."""
    if isinstance(model, TwoAssetModel):
        return _of_two_assets(model, steps)
    factors: list[VarianceFactor] = []
    others: list[Model] = []
    for part in summands(model):
        if part.independent_increments or is_lognormal(part):
            others.append(part)
        elif has_one_variance(part):
            heston, jumps = heston_and_jumps_of(part)
            factors.append(heston)
            others += [] if jumps is None else [jumps]
        elif isinstance(part, DoubleHeston) and not is_user_defined(part):
            factors += part._factors()
        elif isinstance(part, PiecewiseHeston) and not is_user_defined(part):
            factors.append(part)
        else:
            raise ValueError(
                f"simulate cannot draw {names.title(part)}, whose φ does not say how its periods "
                "depend on one another. It takes every built-in model but RoughHeston, and a model "
                "of your own that has independent_increments = True or heston_and_jumps"
            )

    sources = Sources(tuple(Variance(factor, steps) for factor in factors))
    if not others:
        return sources
    _, increments, events = dynamics_of(sum_of(others))
    if events is not None:
        sources = sources._replace(events=EventJumps(events))
    if increments is None:
        return sources
    if (vols := increments.lognormal_vols()) is not None:
        return sources._replace(lognormal=Lognormal(vols))
    return sources._replace(increments=Increments(increments))


def _of_two_assets(model: TwoAssetModel, steps: int | None) -> Sources:
    if (vols := model.lognormal_vols()) is not None:
        return Sources(lognormal=Lognormal(vols[:2], rho=vols[2]))
    if not isinstance(model, TwoAssetHeston) or is_user_defined(model):
        raise ValueError(
            f"simulate cannot draw {names.title(model)}. For two assets it takes TwoAssetBlack, "
            "TwoAssetHeston, and a model of your own that has lognormal_vols"
        )
    factor = Heston(model.v0, model.kappa, model.theta, model.sigma, model.rho_1)
    second = SecondAsset(model.rho_2, model.rho_12)
    return Sources((Variance(factor, steps, (model.scale_1, model.scale_2), second),))
