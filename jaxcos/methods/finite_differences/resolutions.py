"""The levels of resolution of the finite differences, and the array sizes that hold them.

A level is an index into a table of refinements. At the refinement n, each cell of the coarsest grid
is divided into n, along S and along v, and each period of time into n steps. A compiled program has
a branch for each size, which is the greatest refinement that its arrays hold. A coarser level
leaves their last nodes unused.
"""

from typing import NamedTuple

#: The cells of the coarsest grid.
ASSET_CELLS, VARIANCE_CELLS = 32, 8


class Resolutions(NamedTuple):
    refinements: tuple[int, ...]
    sizes: tuple[int, ...]
    #: For a traced gradient. These compile sooner, and leave more nodes unused.
    fewer_sizes: tuple[int, ...]


#: The work grows as n³ under stochastic volatility, so the levels are close together.
WITH_VARIANCE = Resolutions((2, 3, 4, 6, 8, 12, 16), sizes=(4, 8, 16), fewer_sizes=(6, 16))
WITHOUT_VARIANCE = Resolutions((4, 6, 8, 12, 16, 24, 32, 48), (12, 24, 48), fewer_sizes=(24, 48))
