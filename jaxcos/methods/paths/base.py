"""What the solvers of a `PathTask` have in common, on a series or by finite differences."""

import dataclasses

from jaxcos.methods.convergence import SuccessiveLevels
from jaxcos.methods.solver import Scope


@dataclasses.dataclass(frozen=True)
class PathSolver(SuccessiveLevels):
    """A recursion over the dates of a `PathTask`, from maturity back to today."""

    has_variance: bool  #: Whether the model has a stochastic variance.

    scopes = {
        **dict.fromkeys(("calendar", "elapsed", "dated"), Scope.ALL),
        **dict.fromkeys(("maturity", "rates", "call", "payments", "cash"), Scope.BATCH),
        "levels": Scope.ROW,
    }
    reverse_mode = True

    @property
    def second_order_is_cheap(self) -> bool:
        # The spot and today's variance only say where the last step's values are read.
        return self.has_variance
