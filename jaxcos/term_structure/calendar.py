"""From calendar dates to years, by Actual/365."""

import datetime

import numpy as np

_YEAR = np.timedelta64(365, "D")


def as_days(name: str, dates: object) -> np.ndarray:
    """Dates, ISO strings, or NumPy's or pandas's arrays of them, as NumPy's whole days.

    A time of day is dropped, and one with a time zone counts on its own calendar day.
    """
    array = np.asarray(dates)
    if array.dtype.kind != "M":
        days = [_as_date(name, item) for item in array.ravel().tolist()]
        array = np.array(days, "datetime64[D]").reshape(array.shape)
    if np.isnat(array).any():
        raise ValueError(f"{name} must be dates, but one is missing (NaT)")
    return array.astype("datetime64[D]")


def years_between(today: datetime.date, name: str, dates: object) -> np.ndarray:
    """The time to each of the `dates`, none of which may be before `today`."""
    days = as_days(name, dates)
    years = (days - np.datetime64(today)) / _YEAR
    if np.any(years < 0):
        raise ValueError(f"{name} must not be before the market's date {today}, got {days.min()}")
    return years


def is_date(value: object) -> bool:
    """Whether a single value is meant as a calendar date, and not as a number of years."""
    return isinstance(value, str | datetime.date | np.datetime64)


def _as_date(name: str, item: object) -> datetime.date | np.datetime64:
    if isinstance(item, str):
        try:
            item = datetime.datetime.fromisoformat(item.strip())
        except ValueError:
            raise ValueError(f"{name} must be written as 2025-01-30, got {item!r}") from None
    if not isinstance(item, datetime.date | np.datetime64) or item != item:  # NaT differs.
        raise ValueError(f"{name} must be a date or an ISO string such as 2025-01-30, got {item!r}")
    return item.date() if isinstance(item, datetime.datetime) else item
