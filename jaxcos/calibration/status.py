"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Fit.status`. Users read the numbers, and files name the first five."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    INACCURATE = 3  # The search ended at a minimum, but some prices there miss their tolerance.
    NO_START = 4  # No start gave finite vols.
    # With each of these, the search ended at a minimum that has a defect, which `defects` explains.
    UNITS = 5
    OUTLIER = 6
    RUNAWAY = 7
    POOR = 8
    TOO_FEW_QUOTES = 9


#: The message for each status that the search itself gives.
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
