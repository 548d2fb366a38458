"""Keep compiled programs between processes, in the folder of JAX's cache if the user has set one.

JAX's own cache looks a program up by its text, and writing that text takes about half as long as
compiling it. A program made of this package's code alone has a name that needs no tracing.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcos.checks import warn
from jaxcos.files import write_atomically
from jaxcos.methods.base import Method
from jaxcos.models.base import Model, field_names, is_built_in

_PREFIX = "jaxcos-"
_DEFAULT_LIMIT = 256 << 20
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_config: Any = jax.config


def place() -> Any:
    """What decides where a program runs."""
    return _config.jax_default_device, jax.sharding.get_abstract_mesh()


def program(signature: Any, lower: Callable[[], Any], classes: Any) -> Callable[..., Any]:
    """`lower()`, compiled. `signature` names it, unless `classes` holds some of a user's code."""
    folder = str(_config.jax_compilation_cache_dir or "")
    if not folder or not _config.jax_enable_compilation_cache or not place()[1].empty:
        return lower().compile()
    # A remote folder is for JAX alone to manage.
    if "://" in folder or not is_private(Path(folder)):
        return lower().compile()
    lowered = None
    if not _is_all_ours(classes):
        # A user's code can change while its name stays, so it is traced to tell.
        lowered = lower()
        signature = lowered.as_text()
        if "callback" in signature:
            return lowered.compile()
    path = Path(folder, _PREFIX + _fingerprint(signature))

    # A missing, damaged or foreign entry can fail in any way, and is then simply replaced.
    with contextlib.suppress(Exception):
        return _read(path)
    with _not_kept_by_jax():
        compiled = (lowered or lower()).compile()
    with contextlib.suppress(Exception):
        _write(path, compiled)
    return compiled


def is_private(folder: Path) -> bool:
    """Make the folder if need be, and tell whether only this user can put programs in it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = _only_ours_to_write(folder.stat())
    except OSError:
        return False
    if not private:
        _warn_of(folder)
    return private


@functools.cache
def _warn_of(folder: Path) -> None:
    warn(
        f"others can write to the cache folder {folder}, and so could run code as you. jaxcos "
        "keeps no programs there: use a folder of your own, with `chmod go-w`",
        UserWarning,
    )


def _only_ours_to_write(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps its permissions elsewhere.
        return True
    shared = stat.S_IWOTH | stat.S_IWGRP * (not _is_own_group(status.st_gid))
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & shared


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write by default."""
    import grp
    import pwd

    with contextlib.suppress(KeyError):
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
        return user.pw_uid != 0 and group.gr_name == user.pw_name and not group.gr_mem
    return False


def _device() -> Any:
    chosen = _config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _read(path: Path) -> Callable[..., Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    with open(path, "rb") as file:
        # It may date from a time when the folder was open.
        trusted, content = _only_ours_to_write(os.fstat(file.fileno())), file.read()
    if not trusted or hashlib.sha256(path.name.encode() + content[32:]).digest() != content[:32]:
        path.unlink()
        raise ValueError(f"{path} is damaged or is not ours")
    binary, inputs, outputs = pickle.loads(content[32:])
    loaded = deserialize_and_load(binary, inputs, outputs, _device().client, [_device()])
    with contextlib.suppress(OSError):
        path.touch()
    return loaded


def _write(path: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    content = pickle.dumps(serialize(compiled))
    write_atomically(path, hashlib.sha256(path.name.encode() + content).digest() + content)
    path.chmod(0o600)
    limit = _config.jax_compilation_cache_max_size
    room = _DEFAULT_LIMIT if limit < 0 else limit
    entries = {entry: entry.stat() for entry in path.parent.glob(f"{_PREFIX}*")}
    for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
        if (room := room - entries[entry].st_size) < 0:
            entry.unlink(missing_ok=True)


@contextlib.contextmanager
def _not_kept_by_jax() -> Iterator[None]:
    """One copy on disk is enough, and JAX would never repair its own."""
    threshold = getattr(_config, _THRESHOLD)
    _config.update(_THRESHOLD, math.inf)
    try:
        yield
    finally:
        if threshold != math.inf:  # Or another thread is in here, and will put it back.
            _config.update(_THRESHOLD, threshold)


def _is_all_ours(value: Any) -> bool:
    if isinstance(value, Model):
        fields = [getattr(value, name) for name in field_names(value)]
        return is_built_in(type(value)) and _is_all_ours(fields)
    if isinstance(value, tuple | list):
        return all(map(_is_all_ours, value))
    if isinstance(value, dict):
        return _is_all_ours([*value.values()])
    if isinstance(value, type | Method):
        return is_built_in(value if isinstance(value, type) else type(value))
    return value is None or isinstance(value, int | float | str | np.ndarray | np.generic)


def _fingerprint(signature: Any) -> str:
    """A digest of everything that the compiled program depends on."""
    idle = ("cache", "log", "traceback")
    settings = sorted(item for item in _config.values.items() if not any(map(item[0].count, idle)))
    machine = (_device().id, _device().device_kind, _device().client.platform_version, _processor())
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    facts = (signature, settings, os.environ.get("XLA_FLAGS"), machine, versions, _source())
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@functools.cache
def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _processor() -> str:
    """Its instruction set, or failing that the host: machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
