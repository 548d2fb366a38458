"""One curve of interest rates from the estimates of single expiries.

An error in a discount factor is an error in the rate of 1 / T times as much, so a short expiry says
little about its rate. The rates are therefore taken to follow a random walk in √T, and each
estimate counts according to its own error. Nothing is assumed of their level.
"""

import numpy as np

# The error in a discount factor that no number of strikes removes, as from the hour of settlement.
DISCOUNT_ERROR = 2e-4
# A rate with a larger standard error is no better than assuming a rate of 0.
MAX_RATE_ERROR = 0.03
# No currency's interest rate has been lower.
LOWEST_RATE = -0.01
# The standard deviation of the rate's random walk as √T grows by one. A larger value follows a
# steep curve better, and a smaller one averages more noise out.
_RATE_WALK = 0.01
# The same for the forward rate, of which the zero rate is a mean and so moves less.
_FORWARD_RATE_WALK = 0.02
# A forward rate this far above or below both its neighbours is a spike. A true curve may have one,
# at the turn of a year, but several are noise.
_SPIKE = 0.05


def pool_estimates(maturity: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each expiry's estimate joined with those of the others, by a two-filter Kalman smoother.

    An estimate is held as two rows, its precision and its precision times its mean, so that
    independent estimates combine by addition. A new curve starts wherever `maturity` does not rise.
    """
    gaps = np.diff(np.sqrt(maturity))
    from_shorter = _predictions(measured, gaps)
    from_longer = _predictions(measured[:, ::-1], gaps[::-1])[:, ::-1]
    return measured + from_shorter + from_longer


def _predictions(measured: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each expiry, the estimate of its rate from the expiries listed before it.

    `gaps` are the steps in √T. Nothing is carried over one that is not positive.
    """
    predicted = np.zeros_like(measured)
    for i, gap in enumerate(gaps):
        if gap > 0:
            estimate = predicted[:, i] + measured[:, i]
            precision, _ = estimate
            predicted[:, i + 1] = estimate / (1 + precision * _RATE_WALK**2 * gap)
    return predicted


def zigzag_error(maturity: np.ndarray, rate: np.ndarray) -> float:
    """The noise in ln(discount factor) that several spikes of the forward rate show, or else 0."""
    lengths = np.diff(maturity, prepend=0)
    changes = np.diff(np.diff(rate * maturity, prepend=0) / lengths)
    before, after = changes[:-1], -changes[1:]
    spikes = np.where(before * after > 0, np.minimum(abs(before), abs(after)), 0)
    is_spike = spikes > _SPIKE
    if is_spike.sum() < 2:
        return 0.0
    return float(np.sqrt(np.mean((spikes * lengths[1:-1])[is_spike] ** 2)))


def smooth_forward_rates(maturity: np.ndarray, rate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Zero rates within about their `error` of the given ones, whose forward rates change least.

    Between two expiries a day apart, a forward rate magnifies the errors of their zero rates by the
    number of days to maturity. That could decide when an American option is exercised.
    """
    if len(maturity) < 2:
        return rate
    lengths = np.diff(maturity, prepend=0)
    to_forward_rates = np.diff(np.diag(maturity), axis=0, prepend=0) / lengths[:, None]
    deviations = _FORWARD_RATE_WALK * np.sqrt(np.diff(np.sqrt(maturity - lengths / 2)))
    # Each row is a change of the forward rate in its standard deviations, per error of each rate.
    changes = np.diff(to_forward_rates, axis=0) / deviations[:, None]
    system = np.vstack([changes * error, np.eye(len(rate))])
    moves, *_ = np.linalg.lstsq(system, np.append(-changes @ rate, np.zeros(len(rate))))
    return rate + error * moves
