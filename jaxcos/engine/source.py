"""A digest of the package's code as it was imported, which is part of a stored program's name.

The files may be upgraded while a process runs. Such a process holds old modules, and new ones too
if it imports a module late, so no digest describes its code. Importing this module therefore notes
the size and times of every file, which is much quicker than reading them, and there is a digest
only for as long as those are unchanged.
"""

import contextlib
import functools
import hashlib
import os
import zipimport
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from importlib.resources.abc import Traversable

PACKAGE = __name__.partition(".")[0]
# Bytecode counts only outside `__pycache__`, where it stands in for source that was not shipped.
_CODE_SUFFIXES = (".py", ".pyc")
_BYTECODE_CACHE = "__pycache__"


class _FileState(NamedTuple):
    """What changes when a file is written or replaced, even by a copy of itself."""

    path: str
    size: int
    modified: int
    metadata_changed: int  # An installer can set the modification time, but not this one.


def digest() -> str | None:
    """A digest of the package's version and code, or None if the imported code is unknown."""
    if not is_unchanged():
        return None
    return _digest_of_files()


def is_unchanged() -> bool:
    """Whether the package's files are still those that were there when it was imported."""
    return bool(_STATES_AT_IMPORT) and _file_states() == _STATES_AT_IMPORT


@functools.cache
def _digest_of_files() -> str | None:
    import importlib.metadata
    import importlib.resources

    version = None  # A checkout on the path has no version.
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        version = importlib.metadata.version(PACKAGE)
    try:
        files = sorted(_file_digests(importlib.resources.files(PACKAGE), PACKAGE))
    except OSError:
        return None
    if not files or not is_unchanged():  # An upgrade may have begun while the files were read.
        return None
    return hashlib.sha256(repr((version, files)).encode()).hexdigest()


def _file_digests(folder: "Traversable", path: str) -> Iterator[tuple[str, str]]:
    """The path and digest of each module under `folder`, which may be inside a zip archive."""
    for entry in folder.iterdir():
        if entry.name.endswith(_CODE_SUFFIXES):
            yield f"{path}/{entry.name}", hashlib.sha256(entry.read_bytes()).hexdigest()
        elif entry.name != _BYTECODE_CACHE and entry.is_dir():
            yield from _file_digests(entry, f"{path}/{entry.name}")


def _file_states() -> frozenset[_FileState]:
    """The state of each module, or of the zip archive that holds them. Empty if unreadable."""
    loader = __spec__.loader
    try:
        if isinstance(loader, zipimport.zipimporter):
            return frozenset([_state_of(loader.archive)])
        root = os.path.dirname(os.path.dirname(__file__))
        return frozenset(map(_state_of, _module_paths(root)))
    except OSError:
        return frozenset()


def _module_paths(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(_CODE_SUFFIXES):
                yield entry.path
            elif entry.name != _BYTECODE_CACHE and entry.is_dir():
                yield from _module_paths(entry.path)


def _state_of(path: str) -> _FileState:
    status = os.stat(path)
    return _FileState(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


_STATES_AT_IMPORT = _file_states()
