"""Delimited text: its encoding and its separator."""

import codecs
import csv
import io
import unicodedata
from collections.abc import Iterator

from jaxcos.market.files.sheet import MAX_ROWS, Sheet, limit, rectangle

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes) -> str:
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and the known column names are ASCII, so a wrong code page changes no quote.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            "the file is neither text nor an xlsx workbook, a Parquet file or an archive of one: "
            "save it as CSV or xlsx"
        )
    return text


def from_text(text: str) -> Iterator[Sheet]:
    """The text split at each separator that it may use, likeliest first."""
    limit(max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
    text = unicodedata.normalize("NFKC", text).lstrip("\ufeff")
    sample = text[:100_000].splitlines()
    lines_with = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    separators = sorted(filter(lines_with.get, lines_with), key=lambda mark: -lines_with[mark])
    for separator in separators or [" "]:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            cells = rectangle(reader)
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num} is not valid CSV: {error}") from None
        last = [cell for cell in cells[-1:].ravel() if cell is not None]
        if reader.line_num > len(cells) and last and "\n" in last[-1].strip():
            raise ValueError(f"line {len(cells)} opens a quotation mark that is never closed")
        yield Sheet(cells)
