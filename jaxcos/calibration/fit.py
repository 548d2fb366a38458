"""The result of a calibration."""

import dataclasses
import os
from typing import Annotated, Any, TypeAlias

import jax
import numpy as np

from jaxcos.calibration import report, storage
from jaxcos.calibration.defects import NO_DEFECT, Defect, explain
from jaxcos.calibration.doubts import Diagnosis
from jaxcos.calibration.status import MESSAGES, Status
from jaxcos.market.quotes import Quotes
from jaxcos.models.base import Model
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray
from jaxcos.term_structure import Market

# Annotated as `Model`, a field would make a type checker refuse `fit.model.kappa`.
FittedModel: TypeAlias = Annotated[Any, "an instance of the Model subclass that was fitted"]

_UNKNOWN = np.float64(np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A calibrated model, and how far to trust it, as `calibrate` returns them.

    A fit is an immutable pytree. Under `vmap`, each array gains a leading axis. Its `market` is no
    part of the pytree, so that the fits of different days can be stacked: pass that on by itself.

    Attributes:
        model: The fitted model.
        rmse: The root mean square of `residuals`, unweighted, as a decimal vol.
        converged: Whether the search ended at a local minimum that has accurate prices and is
            worth using.
        steps: The number of points tried, over all starts and all trials of held values.
        residuals: The model's implied vol less the quoted vol, for each quote.
        standard_errors: A model whose fields hold the parameters' standard errors: 0 for a fixed
            parameter, and NaN for one that is held or on a bound.
        at_bound: A model whose fields say whether each parameter ended on a bound.
        undetermined: A model whose fields say whether the quotes leave each parameter
            undetermined, which is when its standard error exceeds its size, it has no effect, or
            it is held.
        status: 0 if the fit converged, or else the number of the reason that `message` gives.
        weighted_rmse: As `rmse`, but with the quotes' weights. NaN for a stored fit that lacks it.
        held: A model whose fields say whether `calibrate` held each parameter at an ordinary value,
            because the quotes do not determine it. One that the caller fixed is not held.
        market: The `market` of the quotes, in which the model gives the fitted vols. It is None if
            the fit was traced, or was loaded from a file that holds none.

    Examples:
        >>> import jaxcos as jc
        >>> quotes = jc.Quotes(strike=[90, 110], maturity=1, forward=100, implied_vol=[0.22, 0.18])
        >>> fit = jc.calibrate(jc.Black, quotes)
        >>> print(fit.residuals.round(4), round(fit.standard_errors.sigma, 4), fit.at_bound.sigma)
        [-0.02  0.02] 0.02 False
    """

    model: FittedModel
    rmse: FloatArray
    converged: BoolArray
    steps: IntArray
    residuals: FloatArray
    standard_errors: FittedModel
    at_bound: FittedModel
    undetermined: FittedModel
    status: IntArray
    # A fit that was pickled without the next two fields finds their defaults on the class.
    weighted_rmse: FloatArray = _UNKNOWN
    # The diagnosis. Pickles hold it under this name.
    _doubt: Diagnosis = dataclasses.field(default=NO_DEFECT, repr=False)
    held: FittedModel = None
    market: Market | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        # A fit that was made without `held`, or was given another class of model, holds nothing.
        if isinstance(self.at_bound, Model) and type(self.held) is not type(self.at_bound):
            nothing = jax.tree.map(
                lambda flag: np.zeros(np.shape(flag), bool) if np.ndim(flag) else False,
                self.at_bound,
            )
            object.__setattr__(self, "held", nothing)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling does not call the constructor, and a pickle may lack `held`.
        vars(self).update(state)
        self.__post_init__()

    @property
    def message(self) -> str:
        """Whether the fit converged, and if not, why not and what to do about it.

        Examples:
            >>> import jaxcos as jc
            >>> quotes = jc.Quotes(strike=100, maturity=1, forward=100, implied_vol=0.2)
            >>> jc.calibrate(jc.Black, quotes).message
            'converged'
        """
        status = Status(int(self.status))
        if self._doubt.cause == Defect.NONE:
            return MESSAGES.get(status, "did not converge")
        cause = explain(self._doubt, self.model)
        if status in MESSAGES:
            return f"{MESSAGES[status]}. The likely cause: {cause}"
        return f"did not converge to a usable fit: {cause}"

    def summary(self, quotes: Quotes | None = None) -> str:
        """A report to print: the errors, and each parameter with its standard error.

        Args:
            quotes: The quotes that were fitted. With them, the report also has a row for each
                expiry, the share of prices inside bid–ask, the reader's notes, and a note on any
                step in the variance that calls for `events`.

        Returns:
            The report, as lines of plain text.

        Raises:
            ValueError: If the fit is a stack from `vmap`, or was to another number of quotes.

        Examples:
            >>> import jaxcos as jc
            >>> quotes = jc.Quotes(strike=[0.9, 1.1], maturity=1, forward=1, implied_vol=[0.3, 0.2])
            >>> print(jc.calibrate(jc.Black, quotes).summary())  # doctest: +ELLIPSIS
            Black fit to 2 quotes converged (...)
            RMSE 5.000 vol points, largest error 5.000
            <BLANKLINE>
            parameter  value  std error
            sigma       0.25       0.05
        """
        return report.summarise(with_plain_numbers(self), quotes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON. An interrupted write leaves an earlier file as it was.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            ValueError: If the fit is a stack from `vmap`.
            OSError: If the file cannot be written.

        Examples:
            >>> import json, pathlib, tempfile
            >>> import jaxcos as jc
            >>> quotes = jc.Quotes(strike=100, maturity=1, forward=100, implied_vol=0.2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "fit.json")
            ...     jc.calibrate(jc.Black, quotes).save(path)
            ...     print(json.loads(path.read_text())["model"])
            black
        """
        storage.save(with_plain_numbers(self), path)

    @staticmethod
    def load(
        path: str | os.PathLike[str], model: type[Model] | tuple[type[Model], ...] | None = None
    ) -> "Fit":
        """Read a fit that `save` or `jaxcos calibrate --output` wrote.

        Args:
            path: The file to read.
            model: The class of the fitted model. Only a model that is not built in needs it. For a
                sum it is the class of each such part, in a tuple if there are several.

        Returns:
            The fit, with the numbers that were saved.

        Raises:
            ValueError: If the file is damaged, has a newer format, or holds another model.
            OSError: If the file cannot be read.

        Examples:
            >>> import tempfile
            >>> import jaxcos as jc
            >>> quotes = jc.Quotes(strike=100, maturity=1, forward=100, implied_vol=0.2)
            >>> fit = jc.calibrate(jc.Black, quotes)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.json")
            ...     jc.Fit.load(f"{folder}/fit.json").model == fit.model
            True
        """
        classes = model if isinstance(model, tuple) else () if model is None else (model,)
        return Fit(**storage.load(path, classes))


jax.tree_util.register_dataclass(
    Fit,
    data_fields=[field.name for field in dataclasses.fields(Fit) if field.name != "market"],
    meta_fields=[],
    drop_fields=["market"],
)


def with_plain_numbers(fit: Fit) -> Fit:
    """The fit in NumPy, with Python numbers in its models, which print as a user types them."""
    # Indexing with () turns an array of no dimensions into a scalar, and leaves any other alone.
    plain = jax.tree.map(lambda leaf: np.asarray(leaf)[()], fit)
    models = {
        name: jax.tree.map(lambda x: x if x.ndim else x.item(), getattr(plain, name))
        for name in ("model", "standard_errors", "at_bound", "undetermined", "held")
    }
    return dataclasses.replace(plain, **models, market=fit.market)
