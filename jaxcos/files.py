"""Writing a file so that a reader sees the old one or the new, and never a part."""

import contextlib
import io
import os
import secrets
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STANDARD_OUTPUT = 1
_STANDARD_ERROR = 2


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe, a device or standard output or error, which cannot be replaced."""
    target = Path(path)
    if not target.exists():
        return False
    is_special_file = not (target.is_file() or target.is_dir())
    return is_special_file or _standard_descriptor(target) is not None


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the target and rename, so that a reader sees the old file or the new."""
    target = Path(path)
    if is_stream(target):
        _write_to_stream(target, content)
        return
    target = target.resolve()  # A symbolic link stays, and the file that it names is replaced.
    temporary = target.with_name(f".jaxcos-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        # The message names the caller's path, and not the temporary file.
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_figure(path: str | os.PathLike[str], figure: "Figure", image_format: str) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=110)
    write_atomically(path, image.getvalue())


def _write_to_stream(path: Path, content: bytes) -> None:
    # Standard output may be redirected to a file. Opening that file again by its name would write
    # over its start, so the descriptor that is already open is used, and left open.
    descriptor = _standard_descriptor(path)
    with open(descriptor or path, "wb", closefd=descriptor is None) as stream:
        sys.stdout.flush()  # What has been printed so far comes first.
        stream.write(content)


def _standard_descriptor(path: Path) -> int | None:
    """The descriptor of standard output or error, if `path` is the same file."""
    for descriptor in (_STANDARD_OUTPUT, _STANDARD_ERROR):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
    return None
