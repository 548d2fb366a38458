"""Sources whose columns have names and types: DataFrames, JSON and Parquet."""

import io
import json
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.files.sheet import MAX_BYTES, MAX_CELLS, Sheet, limit, limit_shape


def from_frame(frame: pd.DataFrame) -> Sheet:
    limit_shape(*frame.shape)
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


def from_json(text: str) -> Sheet:
    """A list of records, bare or inside an API's answer, or a record on each line."""
    text = text.lstrip("\ufeff")
    limit(text.count(",") + text.count("{") + text.count("["), MAX_CELLS, "cells")
    try:
        try:
            records = _records(value := json.loads(text)) or _by_column(value)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            records = _records([json.loads(line) for line in text.splitlines() if line.strip()])
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file is not valid JSON: {error}") from None
    if not records:
        raise ValueError('the JSON holds no list of records such as [{"strike": 100, ...}, ...]')
    limit_shape(len(records), len({name for record in records for name in record}))
    return from_frame(pd.DataFrame(records, dtype=object))


def _records(value: Any) -> list[dict[str, Any]]:
    """The longest list of records at any depth. Lists of calls and of puts are joined."""
    if isinstance(value, list):
        records = [item for item in value if isinstance(item, dict)]
        return (_records(records[0]) if len(records) == 1 else []) or records
    if not isinstance(value, dict):
        return []
    if {"calls", "puts"} <= {*value}:
        return [{"type": s} | row for s in ("calls", "puts") for row in _records(value[s])]
    return max(map(_records, value.values()), key=len, default=[])


def _by_column(value: Any) -> list[dict[str, Any]]:
    """The records in {column: {row: cell}}, which pandas writes by default."""
    records: dict[str, dict[str, Any]] = {}
    if isinstance(value, dict) and all(isinstance(column, dict) for column in value.values()):
        for name, column in value.items():
            for row, cell in column.items():
                records.setdefault(row, {})[name] = cell
    return [*records.values()]


def from_parquet(data: bytes) -> Sheet:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("Parquet files need pyarrow: install it, or save as CSV") from None
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        limit_shape(about.num_rows, about.num_columns)
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        limit(sum(group.total_byte_size for group in groups), MAX_BYTES, "bytes, unpacked")
        # Nested columns hold no field, and a text that is stored once is to be unpacked once.
        schema = about.schema.to_arrow_schema()
        flat = [field.name for field in schema if not pyarrow.types.is_nested(field.type)]
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=flat)
        return from_frame(file.read(flat).to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"the file is not a readable Parquet file ({error!r})") from None
