"""From a DataFrame, a text file or a workbook to rectangles of cells."""

import codecs
import csv
import io
import os
import unicodedata
import warnings
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# The whole SPX chain is about 30,000 options in 3 MB.
MAX_BYTES = 50_000_000
MAX_ROWS = 500_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Sheet(NamedTuple):
    """Cells are text, numbers or dates: "" where empty, and None past the end of a line."""

    cells: np.ndarray
    name: str | None = None  # Only a workbook's sheets have one.


def load_sheets(source: Any) -> Iterator[Sheet]:
    """A workbook's sheets, or a text split at each separator that it may use, likeliest first."""
    if isinstance(source, pd.DataFrame):
        return iter([_from_frame(source)])
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            _limit(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
            data = file.read(MAX_BYTES + 1)
    elif hasattr(source, "read"):
        data = source.read(MAX_BYTES + 1)
    else:
        raise ValueError(f"source must be a path, an open file or a DataFrame, not {source!r:.60}")
    _limit(len(data), MAX_BYTES, "bytes")
    if isinstance(data, str):
        return _from_text(data)
    return _from_workbook(data) if data.startswith(b"PK\x03\x04") else _from_text(_decode(data))


def _limit(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise ValueError(
            f"the table is too large: the limit is {limit:,} {unit}. Cut it down to one "
            "underlying on one day"
        )


def _limit_shape(rows: int, columns: int) -> None:
    _limit(rows, MAX_ROWS, "rows")
    _limit(columns, MAX_COLUMNS, "columns")
    _limit(rows * columns, MAX_CELLS, "cells")


def _decode(data: bytes) -> str:
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and the known column names are ASCII, so a wrong code page changes no quote.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("the file is neither text nor an xlsx workbook: save it as CSV or xlsx")
    return text


def _from_text(text: str) -> Iterator[Sheet]:
    _limit(max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
    text = unicodedata.normalize("NFKC", text).lstrip("\ufeff")
    sample = text[:100_000].splitlines()
    lines_with = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    separators = sorted(filter(lines_with.get, lines_with), key=lambda mark: -lines_with[mark])
    for separator in separators or [" "]:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            rows = list(reader)
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num} is not valid CSV: {error}") from None
        if reader.line_num > len(rows) and rows[-1] and "\n" in rows[-1][-1].strip():
            raise ValueError(f"line {len(rows)} opens a quotation mark that is never closed")
        yield Sheet(_rectangle(rows))


def _from_workbook(data: bytes) -> Iterator[Sheet]:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).filelist)
        tables = {}
        if unpacked <= MAX_BYTES:
            with warnings.catch_warnings(action="ignore"):  # They concern styles, not values.
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # Some writers state a size that cuts the table off.
                    tables[sheet.title] = list(sheet.values)
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from None
    _limit(unpacked, MAX_BYTES, "bytes, unpacked")
    for name, rows in tables.items():
        cells = _rectangle(rows)
        yield Sheet(np.where(pd.isna(cells), "", cells), name)


def _from_frame(frame: pd.DataFrame) -> Sheet:
    _limit_shape(*frame.shape)
    names: Iterable[Any] = frame.columns
    if isinstance(names, pd.MultiIndex):
        # A level with one value, as `unstack` leaves, tells no two columns apart.
        levels = [level for level in zip(*names, strict=True) if len(set(level)) > 1]
        names = [p[0] if len(p) == 1 else " ".join(map(str, p)) for p in zip(*levels, strict=True)]
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        corner = [*frame.index.names]
        if frame.columns.name and pd.api.types.is_numeric_dtype(frame.columns):
            corner[-1] = f"{corner[-1] or ''}\\{frame.columns.name}"  # A pivot's two edges.
        names = [*corner, *names]
        frame = pd.concat([frame.index.to_frame(index=False), frame.reset_index(drop=True)], axis=1)
    header = ["" if str(name).startswith("Unnamed: ") else name for name in names]
    cells = np.vstack([np.array(header, dtype=object), frame.astype(object).to_numpy()])
    for position in np.flatnonzero(frame.dtypes == np.dtype(object)):  # Lists and dicts, say.
        cells[:, position] = [c if isinstance(c, Hashable) else str(c) for c in cells[:, position]]
    return Sheet(np.where(pd.isna(cells), "", cells))


def _rectangle(rows: Sequence[Sequence[Any]]) -> np.ndarray:
    width = max(map(len, rows), default=0)
    _limit_shape(len(rows), width)
    cells = np.full((len(rows), width), None, dtype=object)
    for index, row in enumerate(rows):
        cells[index, : len(row)] = row
    return cells
