"""Sources whose columns have names and types: DataFrames, JSON and Parquet."""

import io
import json
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxcos.market.files.nested import Group, Record, find_options, with_parents
from jaxcos.market.files.sheet import MAX_CELLS, Sheet, Usage, check_limit
from jaxcos.market.tables.names import identify


def from_frame(frame: pd.DataFrame, usage: Usage) -> Sheet:
    """The frame under a row of its column names. An index that holds data becomes columns."""
    usage.add_table(*frame.shape)
    names = _column_names(frame.columns)
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        index_names = [*frame.index.names]
        if frame.columns.name and pd.api.types.is_numeric_dtype(frame.columns):
            # The corner cell of a pivot table names both of its axes, as in "expiry\strike".
            index_names[-1] = f"{index_names[-1] or ''}\\{frame.columns.name}"
        names = [*index_names, *names]
        frame = pd.concat([frame.index.to_frame(index=False), frame.reset_index(drop=True)], axis=1)
    # pandas calls a column "Unnamed: 3" if the file gave it no name.
    header = ["" if str(name).startswith("Unnamed: ") else name for name in names]
    cells = np.vstack([np.array(header, dtype=object), frame.astype(object).to_numpy()])
    # Later stages need hashable cells, so lists and dicts become text.
    for column in np.flatnonzero(frame.dtypes == np.dtype(object)):
        cells[:, column] = [c if isinstance(c, Hashable) else str(c) for c in cells[:, column]]
    return Sheet(np.where(pd.isna(cells), "", cells))


def _column_names(columns: pd.Index) -> list[Hashable]:
    """One name for each column. The levels of a MultiIndex are joined by spaces."""
    if not isinstance(columns, pd.MultiIndex):
        return [*columns]
    # A level with one value, as `unstack` leaves, tells no two columns apart.
    levels = [level for level in zip(*columns, strict=True) if len(set(level)) > 1]
    if len(levels) == 1:
        return [*levels[0]]
    return [" ".join(map(str, parts)) for parts in zip(*levels, strict=True)]


def from_json(text: str, usage: Usage) -> Sheet:
    """The table of the records at any depth of a document, or of a document on each line."""
    text = text.lstrip("\ufeff")
    # Every value follows one of these marks, so their count bounds what parsing will build.
    check_limit(usage.cells + sum(map(text.count, ",{[")), MAX_CELLS, "cells")
    try:
        document = _parse(text)
        by_column = _columns_as_group(document)
        chosen, left_out = (by_column, 0) if by_column else find_options(document)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file is not valid JSON: {error}") from None
    if not chosen:
        raise ValueError('the JSON holds no list of records such as [{"strike": 100, ...}, ...]')
    # Each record gets a copy of its parents' fields, so the size is checked before that is made.
    names = {name for group in chosen for name in group.names()}
    usage.check_table(sum(len(group.records) for group in chosen), len(names))
    records = [record for group in chosen for record in with_parents(group)]
    sheet = from_frame(pd.DataFrame(records, dtype=object), usage)
    if left_out <= len(records):
        return sheet
    warning = (
        f"Only {len(records)} records were read. Another {left_out} have strikes or symbols, but "
        "not the same kind of prices."
    )
    return sheet._replace(warnings=(warning,))


def _parse(text: str) -> object:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        # More text after a whole document means JSON Lines, which has a document on each line.
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def _columns_as_group(value: object) -> list[Group]:
    """The records in {column: {row: cell}}, which pandas writes by default."""
    if not isinstance(value, dict):
        return []
    records: dict[str, Record] = {}
    for name, column in value.items():
        # A column's rows are labelled by an index, where a record's fields have names.
        if not isinstance(column, dict) or any(identify(row, {}).field for row in column):
            return []
        for row, cell in column.items():
            if isinstance(cell, dict | list):
                return []
            records.setdefault(row, {})[name] = cell
    return [Group([*records.values()], [{}] * len(records))] if records else []


def from_parquet(data: bytes, usage: Usage) -> Sheet:
    """The table in a Parquet file, whose stated size is checked before anything is unpacked."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("Parquet files need pyarrow: install it, or save as CSV") from None
    try:
        metadata = parquet.read_metadata(io.BytesIO(data))
        usage.check_table(metadata.num_rows, metadata.num_columns)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        usage.add_unpacked(sum(group.total_byte_size for group in groups))
        # A nested column cannot hold a field of a quote, so it is not read.
        schema = metadata.schema.to_arrow_schema()
        flat = [field.name for field in schema if not pyarrow.types.is_nested(field.type)]
        # With dictionaries, a long text that many rows share is not copied for each of them.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=flat)
        return from_frame(file.read(flat).to_pandas(), usage)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"the file is not a readable Parquet file ({error!r})") from None
