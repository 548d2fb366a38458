"""Medians and counts of repeats in NumPy, which the steps of the cleaning share."""

import numpy as np


def median(values: np.ndarray) -> float:
    """The median of finite values. On one expiry's few strikes it is far faster than NumPy's."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def repeated_median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """The median, over the points, of the median slope from that point to each of the others."""
    count = len(x)
    off_diagonal = ~np.eye(count, dtype=bool)
    rise = np.subtract.outer(y, y)[off_diagonal].reshape(count, -1)
    run = np.subtract.outer(x, x)[off_diagonal].reshape(count, -1)
    slopes = np.sort(rise / run, axis=1)
    return median((slopes[:, (count - 2) // 2] + slopes[:, (count - 1) // 2]) / 2)


def occurrences(*keys: np.ndarray) -> np.ndarray:
    """For each row, how many rows before it have the same keys."""
    order = np.lexsort(keys)
    position = np.arange(len(order))
    is_first = np.any([key[order] != np.roll(key[order], 1) for key in keys], axis=0)
    occurrence = np.empty_like(order)
    occurrence[order] = position - np.maximum.accumulate(np.where(is_first, position, 0))
    return occurrence
