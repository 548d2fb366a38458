"""`read_history`, which reads the quotes of many days from one file or several."""

import datetime
import inspect
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from jaxcos.checks import warn
from jaxcos.market.quotes import Quotes
from jaxcos.market.reader import read_quotes
from jaxcos.market.source import Source

if TYPE_CHECKING:
    from jaxcos.market.arguments import Arguments
    from jaxcos.market.days import Sheets

_NO_DATE = (
    "it states no quote date: name the column that has it in columns= (--columns), or put the date "
    "in the file's name, as in chain_2025-01-06.csv"
)


class Day(NamedTuple):
    """One day's quotes, or the reason why it has none."""

    date: datetime.date | None  # None for a file that could not be read or dated.
    quotes: Quotes | None
    reason: str  # Empty if there are quotes.
    source: str  # The file's name, or the names of several.


class _DayOfFile(NamedTuple):
    source: str
    sheets: "Sheets"


class Days:
    """The days of a history in date order, and then the files that could not be read or dated.

    Each day gives its warnings when the iteration reaches it. Another thread cleans the next day
    meanwhile, which can run while the caller's fit waits for a compiled program.
    """

    def __init__(
        self,
        files_by_date: Mapping[datetime.date, list[_DayOfFile]],
        unreadable: list[Day],
        arguments: "Arguments",
    ) -> None:
        self._files_by_date = files_by_date
        self._unreadable = unreadable
        self._arguments = arguments

    def __len__(self) -> int:
        return len(self._files_by_date) + len(self._unreadable)

    def __iter__(self) -> Iterator[Day]:
        with ThreadPoolExecutor(1) as cleaner:
            # Taking the tasks in pairs submits each one a day before its result is asked for.
            tasks = (cleaner.submit(self._clean, date) for date in sorted(self._files_by_date))
            for task, _ in itertools.pairwise(itertools.chain(tasks, [None])):
                assert task is not None
                day, warnings = task.result()
                for message in warnings:
                    warn(f"{day.date}: {message}")
                yield day
        yield from self._unreadable

    def _clean(self, date: datetime.date) -> tuple[Day, list[str]]:
        from jaxcos.market.days import clean_day

        files = self._files_by_date[date]
        source = ", ".join(dict.fromkeys(file.source for file in files))
        given = self._arguments.quote_date or datetime.datetime.combine(date, datetime.time())
        arguments = self._arguments._replace(quote_date=given)
        try:
            quotes, warnings = clean_day([file.sheets for file in files], arguments)
        except ValueError as error:
            return Day(date, None, str(error), source), []
        return Day(date, quotes, "", source), warnings


def read_history(
    source: "Source | Iterable[Source]", **options: Any
) -> dict[datetime.date, Quotes]:
    """Reads the quotes of many days, from one file or several.

    Each file is read once, and may hold any number of days. A day's quotes are those that
    `read_quotes(file, quote_date=day)` gives. The files of one day are read as one table, in which
    an option keeps its latest quote, or else that of the last file. A file that states no quote
    date may have it in its name.

    A day or a file that cannot be read is left out, with an `AccuracyWarning` that gives the
    reason. Any other warning starts with its day.

    Args:
        source: A path, an open file or a DataFrame, as for `read_quotes`; or a list of them, in any
            order.
        **options: The keywords of `read_quotes`, which hold for every day.

    Returns:
        The quotes of each day, in the order of the dates.

    Raises:
        ValueError: If an option is invalid, or no day can be read.

    Examples:
        >>> import io
        >>> file = io.StringIO('''date,expiry,forward,strike,iv
        ... 2025-01-07,2025-03-21,101,100,0.22
        ... 2025-01-06,2025-03-21,100,100,0.20
        ... 2025-01-06,2025-03-21,100,110,0.19''')
        >>> for day, quotes in read_history(file).items():
        ...     print(day, quotes.implied_vol)
        2025-01-06 [0.2  0.19]
        2025-01-07 [0.22]
    """
    days = [*read_days(source, **options)]
    history = {day.date: day.quotes for day in days if day.date and day.quotes is not None}
    bad = [
        (f"{day.date} in {day.source}" if day.date else day.source, day.reason)
        for day in days
        if day.quotes is None
    ]
    if not history:
        name, reason = bad[0]
        raise ValueError(f"no day could be read. For {name}: {reason}")
    for name, reason in bad:
        warn(f"{name} was left out: {reason}")
    return history


def read_days(source: "Source | Iterable[Source]", **options: Any) -> Days:
    """Parses the files of `read_history`. Only invalid arguments raise an error."""
    import pandas as pd

    from jaxcos.market.arguments import checked_arguments
    from jaxcos.market.days import load_days

    keywords = inspect.signature(read_quotes).bind(None, **options)
    keywords.apply_defaults()
    arguments = checked_arguments(**keywords.kwargs)
    is_one = isinstance(source, str | bytes | pd.DataFrame) or hasattr(source, "read")
    sources = [source] if is_one or not isinstance(source, Iterable) else [*source]
    if not sources:
        raise ValueError("source is an empty list: give at least one file")

    given = arguments.quote_date.date() if arguments.quote_date else None
    files_by_date: dict[datetime.date, list[_DayOfFile]] = {}
    unreadable = []
    for number, each in enumerate(sources, start=1):
        name = _name_of(each, number)
        try:
            days, reasons = load_days(cast("Source", each), arguments, uses_file_name=True)
        except (ValueError, OSError) as error:
            unreadable.append(Day(None, None, str(error), name))
            continue
        unreadable += [Day(None, None, why, f"{name}, {sheet}") for sheet, why in reasons.items()]
        for stated, sheets in days.items():
            for part in sheets:  # Messages name the file of a table that is joined with others.
                part.table.file_name = part.table.file_name or name
            if date := stated or (given if len(days) == 1 else None):
                files_by_date.setdefault(date, []).append(_DayOfFile(name, sheets))
            else:
                unreadable.append(Day(None, None, _why_undated(sheets, arguments), name))
    if given and files_by_date:
        files_by_date = {given: _files_of(given, files_by_date)}
    return Days(files_by_date, unreadable, arguments)


def _name_of(source: object, number: int) -> str:
    """The file's name, or else the place of the source in the list."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return f"DataFrame {number}"
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return PurePath(path).name if isinstance(path, str | os.PathLike) else f"file {number}"


def _why_undated(sheets: "Sheets", arguments: "Arguments") -> str:
    """Why the sheets have no date. None is sought without expiries, so their lack is the reason."""
    from jaxcos.market.options.frame import read_options

    if not sheets[0].table.has_expiries:
        try:
            read_options(sheets[0].table, arguments, None)
        except ValueError as error:
            return str(error)
    return sheets[0].problem or _NO_DATE


def _files_of(
    given: datetime.date, files_by_date: Mapping[datetime.date, list[_DayOfFile]]
) -> list[_DayOfFile]:
    """As in `read_quotes`, a given date overrides that of one day, or picks one out of several."""
    if len(files_by_date) == 1:
        return next(iter(files_by_date.values()))
    if given not in files_by_date:
        raise ValueError(
            f"quote_date= (--quote-date) is {given}, which is none of the days from "
            f"{min(files_by_date)} to {max(files_by_date)}: leave it out to read them all"
        )
    return files_by_date[given]
