"""Opening a source, and telling its format by its first bytes."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import PurePath

import pandas as pd

from jaxcos.market.files.archives import gunzip, unzip
from jaxcos.market.files.records import from_frame, from_json, from_parquet
from jaxcos.market.files.sheet import MAX_BYTES, Sheet, Usage, check_limit
from jaxcos.market.files.text import decode, from_text
from jaxcos.market.files.workbook import from_workbook
from jaxcos.market.source import Source

_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"
_PARQUET_START = b"PAR1"
# JSON that holds a table starts with an object, or with lists of objects.
_JSON_START = re.compile(r'[\ufeff\s]*(\[\s*)*\{\s*"')
# An xlsx workbook is a zip archive that has this member.
_WORKBOOK_MEMBER = "[Content_Types].xml"
_TABLE_SUFFIX = re.compile(r"\.(csv|tsv|dat|txt|json|xlsx|parquet)$", re.IGNORECASE)


def load_sheets(source: Source) -> Iterator[Sheet]:
    """Each rectangle that may hold the quotes: sheets, packed files, or ways to split a text."""
    if isinstance(source, pd.DataFrame):
        return iter([from_frame(source, Usage())])
    data: bytes | str
    # One byte beyond the limit is enough to show that a stream is too long.
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            check_limit(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
            data = file.read(MAX_BYTES + 1)
        path = PurePath(source)
    elif hasattr(source, "read"):
        data = source.read(MAX_BYTES + 1)
        path = PurePath(str(getattr(source, "name", "")))
    else:
        raise ValueError(f"source must be a path, an open file or a DataFrame, not {source!r:.60}")
    check_limit(len(data), MAX_BYTES, "bytes")
    return _sheets_of_file(data, path.name, Usage(), is_in_archive=False)


def _sheets_of_file(
    data: bytes | str, file_name: str, usage: Usage, is_in_archive: bool
) -> Iterator[Sheet]:
    """The sheets of a file in any format. An archive inside another archive is not opened."""
    sheets: Iterable[Sheet]
    if isinstance(data, str):
        sheets = _sheets_of_text(data, usage)
    elif data.startswith(_GZIP_START) and not is_in_archive:
        sheets = _sheets_of_file(gunzip(data, usage), file_name, usage, is_in_archive=True)
    elif data.startswith(_PARQUET_START):
        sheets = [from_parquet(data, usage)]
    else:
        members = unzip(data, usage) if data.startswith(_ZIP_START) else {}
        if _WORKBOOK_MEMBER in members:
            sheets = from_workbook(members, usage)
        elif members and not is_in_archive:
            yield from _sheets_of_archive(members, usage)  # Each has its own file's name.
            return
        else:
            sheets = _sheets_of_text(decode(data), usage)
    for sheet in sheets:
        yield sheet._replace(file_name=file_name)


def _sheets_of_text(text: str, usage: Usage) -> Iterable[Sheet]:
    return [from_json(text, usage)] if _JSON_START.match(text) else from_text(text, usage)


def _sheets_of_archive(members: dict[str, bytes], usage: Usage) -> Iterator[Sheet]:
    """The sheets of a zip archive's files. If any are named like tables, only those are opened."""
    visible = [name for name in members if not PurePath(name).name.startswith(".")]
    names = [name for name in visible if _TABLE_SUFFIX.search(name)] or visible
    for name in names:
        file_name = PurePath(name).name
        for sheet in _sheets_of_file(members[name], file_name, usage, is_in_archive=True):
            if len(names) == 1:
                yield sheet
            else:  # The user picks one of several files by the sheet's name.
                yield sheet._replace(name=f"{name} {sheet.name or ''}".strip())
