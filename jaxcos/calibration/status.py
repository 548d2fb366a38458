"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    INACCURATE = 3
    NO_START = 4
    # The search ended at a minimum, but not at one to use. A `Doubt` has the details.
    UNITS = 5
    OUTLIER = 6
    RUNAWAY = 7
    POOR = 8


MESSAGES = {
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "did not converge: it was still improving at max_steps (--max-steps)",
    Status.STALLED: "did not converge: no step improves it, yet it is not at a minimum; "
    "try another start, or bound or fix a parameter",
    Status.INACCURATE: "did not converge: at the best parameters found, some prices miss their "
    "tolerance; bound the parameters",
    Status.NO_START: "did not converge: no start gave finite vols; check the fixed values and "
    "bounds, or give a model to start from",
}
