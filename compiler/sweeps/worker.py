"""A solver process: pickled requests on standard input, pickled replies on standard output.

The first request is the job, and each later one a task. None, as a reply, is a sign of life.
"""

import os
import pickle
import sys
import threading
import time
import traceback
import zlib
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any, BinaryIO

from modelc.sweeps.processes import Fault

_LONGEST_IDLE = 600.0
_BETWEEN_SIGNS = 0.5
_LATE_MODULES = "scipy.linalg", "scipy.sparse.linalg", "scipy.optimize", "highspy"


class _Channel:
    def __init__(self) -> None:
        self._out = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # IPOPT's log must not get between the replies
        self._sent = -_BETWEEN_SIGNS

    def send(self, message: Any) -> None:
        try:
            self._out.write(pickle.dumps(message))
            self._out.flush()
        except OSError:
            os._exit(0)
        self._sent = time.monotonic()

    def alive(self) -> None:
        if time.monotonic() - self._sent > _BETWEEN_SIGNS:
            self.send(None)


def _listen(stream: BinaryIO, requests: SimpleQueue[Any]) -> None:
    """Ends the process with its parent, even in the middle of a solve."""
    try:
        while True:
            requests.put(pickle.load(stream))
    finally:
        os._exit(0)


def _load_libraries() -> None:
    """The compiled ones that a solve would load only as it needs them."""
    import casadi

    from modelc.backends.kkt.native import availability

    for name in _LATE_MODULES:
        with suppress(ImportError):  # a solve that needs it will say so
            import_module(name)
    casadi.has_nlpsol("ipopt")
    availability()


def main() -> None:
    channel = _Channel()
    requests: SimpleQueue[Any] = SimpleQueue()
    try:
        # On Windows, loading a library can hang while another thread waits on standard input.
        from modelc.sweeps.job import Bench

        _load_libraries()
        threading.Thread(target=_listen, args=(sys.stdin.buffer, requests), daemon=True).start()
        bench = Bench(pickle.loads(zlib.decompress(requests.get())), channel.alive)
        while True:
            channel.alive()
            channel.send(bench.solve(requests.get(timeout=_LONGEST_IDLE)))
    except Empty:  # a cluster's worker outlives a client that was killed
        pass
    except Exception:
        channel.send(Fault(traceback.format_exc()))
    os._exit(0)
