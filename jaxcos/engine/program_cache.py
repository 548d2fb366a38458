"""The compiled programs that a process holds in memory, and when they are freed."""

import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable

from jax.stages import Compiled

from jaxcos.engine.signatures import Definition

# The programs of one model take about 10 MB. A higher number keeps more memory for classes that
# have been redefined, and a lower one compiles more of the classes still in use a second time.
MAX_RECENT_DEFINITIONS = 8
# This is a last resort against keys that never repeat. JAX's own caches default to this size.
MAX_PROGRAMS = 2048


@dataclasses.dataclass
class _Entry:
    user_code: frozenset[Definition]
    compiled: Compiled | None = None
    #: The thread that compiles holds it, so that others wait for that program and for no other.
    lock: threading.RLock = dataclasses.field(default_factory=threading.RLock)


class ProgramCache:
    """Compiled programs by signature. `jax.clear_caches()` empties the cache.

    A notebook may define a model's class again and again. JAX's registry of pytrees keeps every
    such class alive, so a weak reference cannot tell which are obsolete. Programs are therefore
    kept only for the user's latest few classes and functions. One that is used again after its
    programs were freed is evidently not obsolete, and keeps them from then on. A loop over many
    models thus compiles each at most twice, and finding a program needs no bookkeeping.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._recent: list[Definition] = []
        self._freed_once: weakref.WeakSet[Definition] = weakref.WeakSet()
        self._lock = threading.RLock()

    def find(self, signature: Hashable) -> Compiled | None:
        """The program, if it has been compiled."""
        entry = self._entries.get(signature)
        return None if entry is None else entry.compiled

    def add(
        self, signature: Hashable, user_code: frozenset[Definition], build: Callable[[], Compiled]
    ) -> Compiled:
        """The program that `build` makes. Of threads that ask together, only one builds it."""
        # Importing `jax.extend` is slow enough to be put off, and registering twice is harmless.
        from jax.extend.backend import register_backend_cache

        with self._lock:
            register_backend_cache(self, "jaxcos programs")
            entry = self._entries.setdefault(signature, _Entry(user_code))
            self._free_old_programs(user_code)
        with entry.lock:
            if entry.compiled is None:
                entry.compiled = build()
            return entry.compiled

    def cache_clear(self) -> None:
        """Free every program. JAX calls this method by its name."""
        with self._lock:
            self._entries = {}
            self._recent.clear()

    def _free_old_programs(self, in_use: frozenset[Definition]) -> None:
        self._recent = [definition for definition in self._recent if definition not in in_use]
        self._recent += [definition for definition in in_use if definition not in self._freed_once]
        while len(self._recent) > MAX_RECENT_DEFINITIONS:
            oldest = self._recent.pop(0)
            self._freed_once.add(oldest)
            self._entries = {
                signature: entry
                for signature, entry in self._entries.items()
                if oldest not in entry.user_code
            }
        if len(self._entries) > MAX_PROGRAMS:
            del self._entries[next(iter(self._entries))]
