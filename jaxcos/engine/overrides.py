"""Changing a setting of the whole process for a while, from any number of threads."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Override(Generic[Value]):
    """A context in which a global setting has `value`.

    The first thread to enter saves the setting and the last to leave restores it. If each did so
    for itself, a thread could save another's temporary value and restore that for good.
    """

    def __init__(
        self, read: Callable[[], Value], write: Callable[[Value], None], value: Value
    ) -> None:
        self._read = read
        self._write = write
        self._value = value
        self._saved = value
        self._entries = 0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if self._entries == 0:
                self._saved = self._read()
                self._write(self._value)
            self._entries += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._entries -= 1
            # A value that the user has set in the meantime is left as it is.
            if self._entries == 0 and self._read() == self._value:
                self._write(self._saved)
