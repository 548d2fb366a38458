"""What is asked of the engine, apart from the numbers. Each distinct request is a program."""

from typing import NamedTuple

import numpy as np

from jaxcos.engine.derivatives.partials import Partials, parameter_counts
from jaxcos.engine.sizes import Sizes, Tile
from jaxcos.methods.solver import GridSolver, Solver
from jaxcos.models.base import Model


class Request(NamedTuple):
    """A solver, the derivatives that are wanted of it, and who takes the options that it misses."""

    solver: Solver
    sizes: Sizes
    #: Each round differentiates all the columns that the rounds before it gave.
    rounds: tuple[Partials, ...] = ()
    fallback: "Request | None" = None

    @property
    def tile(self) -> Tile:
        return self.sizes.tile_with_derivatives if self.rounds else self.sizes.tile

    @property
    def rows(self) -> int:
        return self.sizes.rows_with_derivatives if self.rounds else self.sizes.rows

    @property
    def reverse_mode(self) -> bool:
        return isinstance(self.solver, GridSolver) and self.solver.reverse_mode

    def differentiated(self, partials: Partials) -> "Request":
        """The request with one more round of derivatives."""
        fallback = self.fallback and self.fallback.differentiated(partials)
        return self._replace(rounds=(*self.rounds, partials), fallback=fallback)

    def column_count(self, model: Model | None) -> int:
        """The length of the first axis of `Solution.columns`."""
        count = 1
        for partials in self.rounds:
            count *= len(partials.columns(parameter_counts(model)))
        return count

    def column_orders(self, model: Model | None) -> np.ndarray:
        """The order of the derivative in each of those columns."""
        orders = np.zeros(1, int)
        for partials in self.rounds:
            own = [len(column) for column in partials.columns(parameter_counts(model))]
            orders = np.add.outer(own, orders).ravel()
        return orders
