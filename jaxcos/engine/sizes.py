"""How many options are solved together, for each kind of work and each kind of device."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxcos.engine.devices import default_platform
from jaxcos.methods.solver import SeriesSteps, Workload


import os
E = lambda k, v: int(os.environ.get(k, v))
class Tile(NamedTuple):
    """The fixed shape in which a compiled program takes concrete options."""

    rows: int
    width: int  #: Options in a row. At a width of 1 they share nothing, so they are not grouped.
    batches: int = 1  #: Matrices of that shape in one call. The program stops at the last in use.


class Sizes(NamedTuple):
    """The batches of one kind of work."""

    #: For concrete options.
    tile: Tile
    tile_with_derivatives: Tile
    #: The limits where any shape will do, which is under tracing and in NumPy.
    rows: int
    rows_with_derivatives: int
    width: int  #: A longer row is cut, which bounds memory.
    options: int  #: In the whole batch, if that allows fewer rows.
    #: Up to this many concrete options are solved in NumPy, with no program for their values.
    numpy_up_to: float = 0
    table_rows: int = 10

    def series_steps(self, rows, width, reused):
        return SeriesSteps(min(E("TR", 96) * rows, E("TM", 6144)), reused or width >= E("SW", 128))

    def rows_for_misses(self, options: int) -> int:
        return min(options, max(self.tile.rows, min(self.rows, options // E("MR", 64))))


def _one_option_a_row(rows: int, batches: int) -> Sizes:
    tile = Tile(rows, 1, batches)
    return Sizes(tile, tile, rows, rows, width=1, options=rows)


# The rows of a batch all run as long as the slowest. So a CPU is fastest on small batches, which
# also stay in its cache. The values below were tuned on the benchmarks.
CPU: Mapping[Workload, Sizes] = {
    # The sum adds a strike at the angle 0, which fills widths of 63 and 31 up to whole vectors.
    # With derivatives each unused slot of a row costs more, so the rows are narrower.
    Workload.SERIES: Sizes(Tile(1, 63, 64), Tile(1, 31, 64), E("R", 512), E("RD", 256), width=16384, options=16384),
    # A prime number of rows spreads the wings of a surface, where misses gather, over all of them.
    Workload.CONTOUR: _one_option_a_row(13, batches=16)._replace(rows=128),
    # A recursion has too many sizes to compile for a concrete price, and is mostly long FFTs, at
    # which NumPy is as fast. Its Greeks are compiled, and pay for every slot of their tile.
    Workload.RECURSION: Sizes(
        Tile(8, 4096), Tile(8, 128), 8, 8, width=4096, options=8 * 4096, numpy_up_to=math.inf
    ),
    Workload.COARSE_BOUNDARY: Sizes(Tile(32, 1, 8), Tile(32, 1, 8), 128, 32, 4096, options=4096),
    # Few options need the fine boundary, and NumPy solves 128 in less time than compiling takes.
    Workload.FINE_BOUNDARY: Sizes(
        Tile(8, 1, 8), Tile(8, 1, 8), 128, 128, width=1, options=128, numpy_up_to=128
    ),
    Workload.QUADRATURE: _one_option_a_row(32, batches=32),
    # One option's series is already a matrix, and its length varies a hundredfold between options.
    Workload.DOUBLE_SERIES: _one_option_a_row(1, batches=16),
    Workload.CLOSED_FORM: Sizes(Tile(4, 64, 4), Tile(4, 64, 4), 256, 32, 1 << 20, options=1 << 20),
}

# An accelerator needs few, wide steps. These sizes have not been tuned on one.
ACCELERATOR: Mapping[Workload, Sizes] = {
    **CPU,
    Workload.SERIES: Sizes(Tile(64, 255, 4), Tile(64, 127, 4), 8192, 512, 1 << 22, options=1 << 22),
    Workload.CONTOUR: _one_option_a_row(2039, batches=16),
    Workload.COARSE_BOUNDARY: Sizes(Tile(1024, 1), Tile(256, 1), 65536, 8192, 65536, options=65536),
}


def for_default_device() -> Mapping[Workload, Sizes]:
    return CPU if default_platform() == "cpu" else ACCELERATOR
