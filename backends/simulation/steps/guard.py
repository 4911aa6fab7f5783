"""Carries an exception out of a Python function that C has called.

No `try` in the function would do: a signal's handler mostly runs just before its first line.
"""

import sys
import threading
from typing import Any


class _Failures(threading.local):
    found: list[BaseException] | None = None
    """Of the innermost `Guard` on this thread."""


_thread = _Failures()
_lock = threading.Lock()


class Guard:
    """Within it, what ctypes would print and forget is added to `failures`."""

    _users, _hook = 0, staticmethod(sys.unraisablehook)

    def __init__(self) -> None:
        self.failures: list[BaseException] = []

    def __enter__(self) -> None:
        self._outer, _thread.found = _thread.found, self.failures
        with _lock:
            if sys.unraisablehook is not _note:
                Guard._hook, sys.unraisablehook = staticmethod(sys.unraisablehook), _note
            Guard._users += 1

    def __exit__(self, *failure: object) -> None:
        _thread.found = self._outer
        with _lock:
            Guard._users -= 1
            if not Guard._users:
                sys.unraisablehook = Guard._hook
        self.check()

    def check(self) -> None:
        """Raises the first of them."""
        if self.failures:
            first, self.failures[:] = self.failures[0], []
            raise first


def _note(unraisable: Any) -> None:
    if _thread.found is not None and "ctypes callback" in (unraisable.err_msg or ""):
        _thread.found.append(unraisable.exc_value)
    else:
        Guard._hook(unraisable)
