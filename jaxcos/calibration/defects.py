"""The defects that can make a minimum unusable as a fit, and the message for each."""

import enum
from collections.abc import Sequence

import numpy as np

from jaxcos.calibration.doubts import Diagnosis
from jaxcos.calibration.space import scalars
from jaxcos.calibration.status import Status
from jaxcos.models.base import Model

# A diagnosis names at most this many quotes or parameters. The saved format fixes the number.
MAX_NAMED = 3


class Defect(enum.IntEnum):
    """The defects. Saved fits hold the names and pickled fits the numbers."""

    NONE = 0
    VOL_UNIT = 1  # The vols are not decimals.
    MATURITY_UNIT = 2  # The maturities are not years.
    FAR_STRIKES = 3  # Most strikes are too far from the forward to have a price.
    OUTLIER = 4  # A few quotes are out of line with their neighbours.
    RUNAWAY = 5  # A parameter diverged towards infinity.
    POOR = 6  # The errors are a large part of the vols.
    TOO_FEW_QUOTES = 7  # There are more free parameters than quotes.


STATUS_OF_DEFECT = {
    Defect.NONE: Status.CONVERGED,
    Defect.VOL_UNIT: Status.UNITS,
    Defect.MATURITY_UNIT: Status.UNITS,
    Defect.FAR_STRIKES: Status.UNITS,
    Defect.OUTLIER: Status.OUTLIER,
    Defect.RUNAWAY: Status.RUNAWAY,
    Defect.POOR: Status.POOR,
    Defect.TOO_FEW_QUOTES: Status.TOO_FEW_QUOTES,
}

NO_DEFECT = Diagnosis(
    cause=np.int32(Defect.NONE),
    total=np.int32(0),
    places=np.zeros(MAX_NAMED, np.int32),
    quotes=np.zeros((MAX_NAMED, 3)),
)


def explain(diagnosis: Diagnosis, model: Model) -> str:
    """What is wrong with the fit of `model`, and what the user can do about it."""
    defect, total = Defect(int(diagnosis.cause)), int(diagnosis.total)
    indices = np.asarray(diagnosis.places)[:total].tolist()
    rows = np.asarray(diagnosis.quotes).tolist()
    strike, maturity, vol = rows[0]
    if defect == Defect.VOL_UNIT:
        return (
            f"vols reach {vol:.4g}, which is {vol:,.0%}, so they are probably in percent or basis "
            "points; give decimals, as 0.2 for 20%"
        )
    if defect == Defect.MATURITY_UNIT:
        return (
            f"maturities reach {maturity:.4g} years, which does not suit these vols, so they are "
            "probably in days, weeks or months; give years, as days / 365"
        )
    if defect == Defect.FAR_STRIKES:
        return (
            f"most strikes, such as {strike:.6g}, are too many standard deviations from the "
            "forward to have a price; check that strike and forward are in the same units, "
            "maturity in years and implied_vol a decimal"
        )
    if defect == Defect.TOO_FEW_QUOTES:
        return (
            "there are fewer quotes than free parameters, so many models fit equally well; add at "
            f"least {total} more, hold as many parameters with fixed= (--fixed), or give a prior"
        )
    if defect == Defect.RUNAWAY:
        return _explain_divergence(model, indices, total)
    quotes = [
        f"quote {index} (strike {strike:.6g}, maturity {maturity:.4g}, vol {vol:.4g})"
        for index, (strike, maturity, vol) in zip(indices, rows, strict=False)
    ]
    if defect == Defect.OUTLIER:
        verb, it = ("is", "it") if total == 1 else ("are", "them")
        return (
            f"{_in_words(quotes, total)} {verb} out of line with the quotes nearby and {verb} "
            f"distorting the fit; correct {it}, drop {it} with quotes.select, or give {it} weight 0"
        )
    return (
        f"its errors are a large part of the vols themselves, above all at {quotes[0]}; check the "
        "quotes of that expiry, fit fewer (--maturity, --moneyness), or try another model"
    )


def _explain_divergence(model: Model, indices: Sequence[int], total: int) -> str:
    parameters = scalars(model)
    diverged = [parameters[index] for index in indices]
    listed = _in_words([f"{each.label} = {each.value:.3g}" for each in diverged], total)
    name = diverged[0].name
    pair, flag = ("None, HIGH", ":HIGH") if diverged[0].value > 0 else ("LOW, None", "LOW:")
    return (
        f"{listed} ran off towards infinity, where the quotes cannot tell values apart; hold "
        f"{name} with fixed= (--fixed), limit it with bounds={{{name!r}: ({pair})}} "
        f"(--bounds {name}={flag}), or add quotes of other expiries and strikes"
    )


def _in_words(names: Sequence[str], total: int) -> str:
    """A list such as "a, b and c", or "a, b, c and 2 more" if `total` exceeds the names given."""
    if total > len(names):
        names = [*names, f"{total - len(names)} more"]
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
