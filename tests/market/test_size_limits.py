"""The limits on bytes and cells hold for a source as a whole, however it is divided into files."""

import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxcos import read_quotes
from jaxcos.market.files import sheet
from jaxcos.market.files.source import load_sheets

TABLE = pd.DataFrame(1, index=range(99), columns=[*"abcdefghij"])  # About 1,000 cells.


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def copies(count, suffix, content):
    return io.BytesIO(zipped({f"{number}.{suffix}": content for number in range(count)}))


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def padded_workbook(size):
    """An empty workbook that unpacks to a little over `size` bytes."""
    with zipfile.ZipFile(io.BytesIO(written(openpyxl.Workbook().save))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return zipped(members | {"padding": bytes(size)})


def test_the_workbooks_in_a_zip_share_the_limit_on_bytes():
    workbook = padded_workbook(sheet.MAX_BYTES * 2 // 5)
    assert len([*load_sheets(copies(2, "xlsx", workbook))]) == 2
    with pytest.raises(ValueError, match="limit is 50,000,000 bytes, unpacked"):
        read_quotes(copies(3, "xlsx", workbook))


def test_the_parquet_files_in_a_zip_share_the_limit_on_bytes(monkeypatch):
    monkeypatch.setattr(sheet, "MAX_BYTES", 250_000)
    file = written(pd.DataFrame({"a": ["x" * 100_000]}).to_parquet)
    assert len([*load_sheets(copies(2, "parquet", file))]) == 2
    with pytest.raises(ValueError, match="bytes, unpacked"):
        read_quotes(copies(3, "parquet", file))


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("csv", lambda file: TABLE.to_csv(file, index=False)),
        ("json", lambda file: TABLE.to_json(file, orient="records")),
        ("xlsx", lambda file: TABLE.to_excel(file, index=False)),
        ("parquet", TABLE.to_parquet),
    ],
)
def test_the_files_in_a_zip_share_the_limit_on_cells(suffix, write, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_CELLS", 2_500)
    assert len([*load_sheets(copies(2, suffix, written(write)))]) == 2
    with pytest.raises(ValueError, match="limit is 2,500 cells"):
        read_quotes(copies(3, suffix, written(write)))


def test_a_text_counts_once_however_many_separators_are_tried(monkeypatch):
    monkeypatch.setattr(sheet, "MAX_CELLS", 250)
    sheets = load_sheets(io.StringIO("1,5;2\n" * 100))
    assert [each.cells.shape for each in sheets] == [(100, 2), (100, 2)]
