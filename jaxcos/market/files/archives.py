"""Unpacking gzip and zip files, never to more than the size limit."""

import gzip
import io
import zipfile
import zlib

from jaxcos.market.files.sheet import MAX_BYTES, Usage

# zipfile raises RuntimeError for a member that is encrypted.
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile)


def gunzip(data: bytes, usage: Usage) -> bytes:
    try:
        # One byte beyond the limit is enough to show that the file is too large.
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except _DAMAGED as error:
        raise ValueError(f"the file is not a readable gzip file ({error!r})") from None
    usage.add_unpacked(len(unpacked))
    return unpacked


def unzip(data: bytes, usage: Usage) -> dict[str, bytes]:
    """The content of each file in a zip archive, by its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            usage.add_unpacked(sum(member.file_size for member in members))
            return {member.filename: _read(archive, member) for member in members}
    except _DAMAGED as error:
        raise ValueError(
            f"the file is not a readable xlsx workbook or zip archive ({error!r})"
        ) from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # A member's stated size may be false. zipfile stops unpacking at that size only if `read` is
    # given it, and only for stored and deflated members.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename!r} has an unusual compression: unpack it first")
    with archive.open(member) as file:
        return file.read(member.file_size)
