"""Opening a source, and telling its format by its first bytes."""

import os
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import pandas as pd

from jaxcos.market.files.archives import gunzip, unzip
from jaxcos.market.files.records import from_frame, from_json, from_parquet
from jaxcos.market.files.sheet import MAX_BYTES, Sheet, limit
from jaxcos.market.files.text import decode, from_text
from jaxcos.market.files.workbook import from_workbook

_JSON = re.compile(r'[\ufeff\s]*(\[\s*)?\{\s*"')


def load_sheets(source: Any) -> Iterator[Sheet]:
    """Each rectangle that may hold the quotes: sheets, packed files, or ways to split a text."""
    if isinstance(source, pd.DataFrame):
        return iter([from_frame(source)])
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            limit(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
            data, name = file.read(MAX_BYTES + 1), source
    elif hasattr(source, "read"):
        data, name = source.read(MAX_BYTES + 1), str(getattr(source, "name", ""))
    else:
        raise ValueError(f"source must be a path, an open file or a DataFrame, not {source!r:.60}")
    limit(len(data), MAX_BYTES, "bytes")
    return _sheets(data, PurePath(name).name, packed=False)


def _sheets(data: bytes | str, file_name: str, packed: bool) -> Iterator[Sheet]:
    """An archive inside another is not opened: nesting would multiply the limit."""
    if isinstance(data, bytes) and data.startswith(b"\x1f\x8b") and not packed:
        yield from _sheets(gunzip(data), file_name, packed=True)
        return
    members = unzip(data) if isinstance(data, bytes) and data.startswith(b"PK\x03\x04") else {}
    if "[Content_Types].xml" in members:
        sheets = from_workbook(members)
    elif members and not packed:
        yield from _members(members)
        return
    elif isinstance(data, bytes) and data.startswith(b"PAR1"):
        sheets = iter([from_parquet(data)])
    else:
        text = data if isinstance(data, str) else decode(data)
        sheets = iter([from_json(text)]) if _JSON.match(text) else from_text(text)
    yield from (sheet._replace(file_name=file_name) for sheet in sheets)


def _members(members: dict[str, bytes]) -> Iterator[Sheet]:
    """The files of a zip archive. Of several, only those named like tables are opened."""
    names = [name for name in members if not PurePath(name).name.startswith(".")]
    tables = [
        name for name in names if re.search(r"\.(csv|tsv|dat|txt|json|xlsx|parquet)$", name, re.I)
    ]
    for name in tables or names:
        for sheet in _sheets(members[name], PurePath(name).name, packed=True):
            alone = len(tables or names) == 1
            yield sheet if alone else sheet._replace(name=f"{name} {sheet.name or ''}".strip())
