"""Keep compiled programs between processes, in the folder of JAX's cache if the user has set one.

JAX's own cache looks a program up by its text, and tracing a function to get that text takes about
half as long as compiling it. A program made of this package's code alone has a name that needs no
tracing.

An entry is one file: a checksum, then the pickled executable. A damaged entry, a full disk and a
folder that cannot be written only cost time, and pass in silence. Any other failure probably means
that JAX has changed, so it gives one warning and turns the store off for the rest of the process.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled, Lowered

from jaxcos.checks import warn
from jaxcos.engine import source
from jaxcos.engine.devices import default_device
from jaxcos.engine.overrides import Override
from jaxcos.engine.permissions import only_user_can_write
from jaxcos.files import write_atomically

_PREFIX = "jaxcos-"
# The size of all entries together, unless the user has set a limit for JAX's cache.
_DEFAULT_MAX_BYTES = 256 << 20
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A setting of JAX's with one of these words in its name does not change what is compiled.
_IRRELEVANT_SETTINGS = ("cache", "log", "traceback")
_config: Any = jax.config  # JAX adds the settings as attributes at run time.

# JAX writes a program to its own cache if compiling took longer than this threshold. One copy on
# disk is enough, and JAX would never repair its copy if that were damaged.
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_not_cached_by_jax = Override(
    read=lambda: getattr(_config, _THRESHOLD),
    write=lambda seconds: _config.update(_THRESHOLD, seconds),
    value=math.inf,
)

_has_failed = threading.Event()
_failure_lock = threading.Lock()
_this_thread = threading.local()


def placement() -> Hashable:
    """The settings that decide on which devices a program runs."""
    return _config.jax_default_device, jax.sharding.get_abstract_mesh()


def load_or_compile(name: str, lower: Callable[[], Lowered], has_user_code: bool) -> Compiled:
    """The compiled form of `lower()`, from the store if it is there, and otherwise added to it.

    Args:
        name: Text that, with the package's source, determines the program.
        lower: The function that traces the program.
        has_user_code: Whether the program holds code that can change while `name` stays the same.
            Such a program is always traced, and its text becomes part of its name.
    """
    folder = _folder()
    if folder is None:
        return lower().compile()
    lowered = None
    if has_user_code:
        lowered = lower()
        text = lowered.as_text()
        if "callback" in text:  # A callback refers to a Python object of this process.
            return lowered.compile()
        name += text

    path = None
    with _turned_off_on_failure():
        path = _entry_path(folder, name)
        stored = None if path is None else _read(path, lowered)
        if stored is not None:
            return stored
    compiled, is_from_jax_cache = _compile(lowered or lower())
    # An executable that JAX has loaded from its own cache is serialised without its CPU kernels,
    # and would fail when run. That cache may hold the program from a time when the store was off.
    if path is None or is_from_jax_cache or _has_failed.is_set():
        return compiled
    # Tracing may have imported more modules, from files that were upgraded in the meantime.
    if source.is_unchanged():
        with _turned_off_on_failure():
            _write(path, compiled, has_user_code)
    return compiled


def is_private(folder: Path) -> bool:
    """Make the folder if need be, and tell whether only this user can put programs in it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = only_user_can_write(folder.stat())
    except OSError:
        return False
    if not private:
        _warn_once_of_shared(folder)
    return private


@functools.cache
def _warn_once_of_shared(folder: Path) -> None:
    warn(
        f"others can write to the cache folder {folder}, and so could run code as you. jaxcos "
        "keeps no programs there: use a folder of your own, with `chmod go-w`",
        UserWarning,
    )


def _folder() -> Path | None:
    """The store's folder, or None if the store is not to be used."""
    folder = str(_config.jax_compilation_cache_dir or "")
    if not folder or not _config.jax_enable_compilation_cache or _has_failed.is_set():
        return None
    # An entry is loaded on to one device, and a remote folder is for JAX alone to manage.
    if not jax.sharding.get_abstract_mesh().empty or "://" in folder:
        return None
    return Path(folder) if is_private(Path(folder)) else None


@contextlib.contextmanager
def _turned_off_on_failure() -> Iterator[None]:
    """Turn an unexpected exception into the process's one warning, and go on after the block."""
    try:
        yield
    except Exception as error:
        with _failure_lock:
            is_first = not _has_failed.is_set()
            _has_failed.set()
        if is_first:
            warn(
                f"jaxcos cannot keep its compiled programs on disk with JAX {jax.__version__} "
                f"({error!r:.300}). Results are not affected, but first calls will be slower",
                UserWarning,
            )


def _compile(lowered: Lowered) -> tuple[Compiled, bool]:
    """The executable, and whether JAX took it from its own cache instead of compiling it."""
    _listen_for_jax_cache_hits()
    _this_thread.has_hit_jax_cache = False
    with _not_cached_by_jax:
        compiled = lowered.compile()
    return compiled, _this_thread.has_hit_jax_cache


@functools.cache
def _listen_for_jax_cache_hits() -> None:
    def note(event: str, **details: str | int) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.has_hit_jax_cache = True

    jax.monitoring.register_event_listener(note)


def _read(path: Path, lowered: Lowered | None) -> Compiled | None:
    """The program in an entry, or None if the entry is missing, damaged or not to be trusted."""
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        with open(path, "rb") as file:
            # The file may date from a time when others could write to the folder.
            is_trusted = only_user_can_write(os.fstat(file.fileno()))
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if not is_trusted or checksum != _checksum(path, content):
        _delete(path)
        return None
    try:
        executable, in_tree, out_tree = pickle.loads(content)
        if lowered is not None:
            out_tree = lowered.out_tree
        device = default_device()
        compiled = deserialize_and_load(executable, in_tree, out_tree, device.client, [device])
    except Exception:
        _delete(path)  # Otherwise every later process would fail on the same entry.
        raise
    with contextlib.suppress(OSError):
        os.utime(path)  # The modification time records the last use.
    return compiled


def _write(path: Path, compiled: Compiled, has_user_code: bool) -> None:
    from jax.experimental.serialize_executable import serialize

    executable, in_tree, out_tree = serialize(compiled)
    # The results may hold a user's class, which pickle may not find. `_read` has it from tracing.
    content = pickle.dumps((executable, in_tree, None if has_user_code else out_tree))
    with contextlib.suppress(OSError):
        write_atomically(path, _checksum(path, content) + content)
        path.chmod(0o600)
        _delete_least_recently_used(path.parent)


def _checksum(path: Path, content: bytes) -> bytes:
    """The checksum covers the file's name, so that an entry is not valid under another name."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _delete(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _delete_least_recently_used(folder: Path) -> None:
    limit = _config.jax_compilation_cache_max_size
    if limit < 0:
        limit = _DEFAULT_MAX_BYTES
    statuses = {entry: entry.stat() for entry in folder.glob(f"{_PREFIX}*")}
    total = 0
    for entry in sorted(statuses, key=lambda entry: statuses[entry].st_mtime, reverse=True):
        total += statuses[entry].st_size
        if total > limit:
            _delete(entry)


def _entry_path(folder: Path, name: str) -> Path | None:
    """The entry's file, named by a digest of everything that the compiled program depends on.

    There is none if the package's files have changed since they were imported.
    """
    code = source.digest()
    if code is None:
        return None
    settings = sorted(
        (setting, value)
        for setting, value in _config.values.items()
        if not any(word in setting for word in _IRRELEVANT_SETTINGS)
    )
    device = default_device()
    machine = (device.id, device.device_kind, device.client.platform_version, _processor())
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    facts = (name, code, settings, os.environ.get("XLA_FLAGS"), machine, versions)
    return folder / (_PREFIX + hashlib.sha256(repr(facts).encode()).hexdigest())


@functools.cache
def _processor() -> str:
    """The CPU's instruction set, or else the host's name: machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
