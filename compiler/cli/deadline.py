"""The time limit of a whole command, which also ends the work that never looks at a clock."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from modelc.ir.diagnostics import SolveError

_MOMENT = 1e-6


class _Expired(BaseException):
    """No handler of a model's errors may take it for one of those."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self._end = None if seconds is None else time.monotonic() + seconds

    @property
    def left(self) -> float | None:
        return None if self._end is None else max(self._end - time.monotonic(), _MOMENT)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """By an alarm, on the systems that have one."""
        main = threading.current_thread() is threading.main_thread()
        if (left := self.left) is None or not (main and hasattr(signal, "setitimer")):
            yield
            return

        def expire(*_: object) -> None:
            raise _Expired

        before = signal.signal(signal.SIGALRM, expire)
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, min(left, threading.TIMEOUT_MAX))
                yield
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        except _Expired:
            message = "the time limit was reached while the problem was being compiled"
            failure = SolveError.at(None, "time-limit", message)
            failure.status, failure.exit_code = "unknown", 3
            raise failure from None
        finally:
            signal.signal(signal.SIGALRM, before)
