"""Delimited text: its encoding and its separator."""

import codecs
import csv
import dataclasses
import io
import unicodedata
from collections.abc import Iterator

import numpy as np

from jaxcos.market.files.sheet import MAX_ROWS, Sheet, Usage, check_limit, rectangle
from jaxcos.market.tables.names import NAMES

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHINESE_STRIKE_NAMES = [name for name in NAMES["strike"].split() if not name.isascii()]
# Ties go to the earlier separator. The comma is last because it is also a decimal mark.
_SEPARATORS = "\t;|,"
# The separators are counted in this many characters: enough to get past a file's title lines.
_SAMPLE_LENGTH = 100_000


def decode(data: bytes) -> str:
    """The text of a file, whose encoding is detected."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Digits are ASCII, and so are the known column names that are not Chinese. So a wrong
        # Western code page changes no quote.
        is_chinese = any(name.encode("gbk") in data for name in _CHINESE_STRIKE_NAMES)
        text = data.decode("gb18030" if is_chinese else "cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            "the file is neither text nor an xlsx workbook, a Parquet file or an archive of one: "
            "save it as CSV or xlsx"
        )
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 with no mark, one of the two bytes of an ASCII character is zero.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def from_text(text: str, usage: Usage) -> Iterator[Sheet]:
    """The text split at each separator that it may use, likeliest first."""
    check_limit(max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
    # Normalising turns full-width digits and non-breaking spaces into their ASCII forms.
    text = unicodedata.normalize("NFKC", text).lstrip("\ufeff")
    # The splits are readings of one table, so only the largest counts towards the limit on cells.
    usage_before = dataclasses.replace(usage)
    for separator in _likely_separators(text):
        usage_with_split = dataclasses.replace(usage_before)
        cells = _split(text, separator, usage_with_split)
        usage.cells = max(usage.cells, usage_with_split.cells)
        yield Sheet(cells)


def _likely_separators(text: str) -> list[str]:
    """The separators that occur, by the number of lines that have them, or else the space."""
    lines = text[:_SAMPLE_LENGTH].splitlines()
    line_counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    present = [mark for mark in _SEPARATORS if line_counts[mark] > 0]
    return sorted(present, key=lambda mark: -line_counts[mark]) or [" "]


def _split(text: str, separator: str, usage: Usage) -> np.ndarray:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        cells = rectangle(reader, usage)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not valid CSV: {error}") from None
    # After a quotation mark that is never closed, `csv` puts the rest of the file in one cell.
    last_row = [cell for cell in cells[-1:].ravel() if cell is not None]
    if reader.line_num > len(cells) and last_row and "\n" in last_row[-1].strip():
        raise ValueError(f"line {len(cells)} opens a quotation mark that is never closed")
    return cells
