"""The result of a calibration."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jaxcos.calibration import report, storage
from jaxcos.calibration.doubts import NO_DOUBT, Doubt, explain
from jaxcos.calibration.status import MESSAGES, Status
from jaxcos.market.quotes import Quotes
from jaxcos.models.base import Model

_UNKNOWN = np.float64(np.nan)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A calibrated model, and how far to trust it. It is a pytree."""

    model: Any
    rmse: Any  #: Of implied vols, unweighted, as a decimal.
    converged: Any  #: Whether this is a minimum that is worth using, with accurate prices.
    steps: Any  #: Points tried, over all starts.
    residuals: Any  #: The model's vol less the quoted vol, for each quote.
    standard_errors: Any  #: A model of them: 0 where not fitted, and NaN on a bound.
    at_bound: Any  #: A model of booleans.
    undetermined: Any  #: A model of booleans: where the standard error exceeds the parameter.
    status: Any  #: 0 if converged, or else the number of the reason that `message` gives.
    # A fit that was pickled without these finds their defaults on the class.
    weighted_rmse: Any = _UNKNOWN  #: As `rmse`, with the quotes' weights. NaN if unknown.
    _doubt: Doubt = dataclasses.field(default=NO_DOUBT, repr=False)

    @property
    def message(self) -> str:
        """Whether the fit converged, and if not, why."""
        status = Status(int(self.status))
        if not self._doubt.cause:
            return MESSAGES.get(status, "did not converge")
        cause = explain(self._doubt, self.model)
        if status in MESSAGES:
            return f"{MESSAGES[status]}. The likely cause: {cause}"
        return f"did not converge to a usable fit: {cause}"

    def summary(self, quotes: Quotes | None = None) -> str:
        """A report to print. With the quotes that were fitted, it covers each expiry."""
        return report.summarise(with_plain_numbers(self), quotes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON. An interrupted write leaves the earlier file as it was."""
        storage.save(with_plain_numbers(self), path)

    @staticmethod
    def load(path: str | os.PathLike[str], model: type[Model] | None = None) -> "Fit":
        """Read a saved fit. `model` is its class, if that is not built in."""
        return Fit(**storage.load(path, model))


def with_plain_numbers(fit: Fit) -> Fit:
    """The fit in NumPy, with plain numbers in its models, which print as a user would type them."""
    fit = jax.tree.map(lambda leaf: np.asarray(leaf)[()], fit)
    models = {
        name: jax.tree.map(lambda x: x if x.ndim else x.item(), getattr(fit, name))
        for name in ("model", "standard_errors", "at_bound", "undetermined")
    }
    return dataclasses.replace(fit, **models)
