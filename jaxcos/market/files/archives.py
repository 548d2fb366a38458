"""Unpacking gzip and zip files, never to more than the size limit."""

import gzip
import io
import zipfile
import zlib

from jaxcos.market.files.sheet import MAX_BYTES, limit

_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile)


def gunzip(data: bytes) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except _DAMAGED as error:
        raise ValueError(f"the file is not a readable gzip file ({error!r})") from None
    limit(len(unpacked), MAX_BYTES, "bytes, unpacked")
    return unpacked


def unzip(data: bytes) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            limit(sum(member.file_size for member in members), MAX_BYTES, "bytes, unpacked")
            return {member.filename: _read(archive, member) for member in members}
    except _DAMAGED as error:
        raise ValueError(
            f"the file is not a readable xlsx workbook or zip archive ({error!r})"
        ) from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # The stated size may be false. zipfile stops at it only if asked to, and only for these two.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename!r} has an unusual compression: unpack it first")
    with archive.open(member) as file:
        return file.read(member.file_size)
