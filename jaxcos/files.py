"""Writing a file so that a reader sees the old one or the new, and never a part."""

import contextlib
import os
import secrets
import sys
from pathlib import Path


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether this is a pipe, a device or standard output or error, which must not be replaced."""
    target = Path(path)
    return target.exists() and (
        not (target.is_file() or target.is_dir()) or bool(_standard(target))
    )


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the target and rename, so that a reader sees the old file or the new."""
    target = Path(path)
    if is_stream(target):
        # Opened again by name, a redirected stream would be written from its start.
        with open(_standard(target) or target, "wb", closefd=not _standard(target)) as stream:
            sys.stdout.flush()
            stream.write(content)
        return
    target = target.resolve()
    draft = target.with_name(f".jaxcos-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _standard(path: Path) -> int | None:
    """The descriptor of standard output or error, if `path` is the same file."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
    return None
