"""Runs tasks in solver processes, which are replaced when they die or fall silent.

Local threads and Dask's threads both come here: IPOPT's linear solver is not safe in threads, and
a thread that hangs cannot be stopped.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from modelc.sweeps.records import LOST, Build, Instance, Run, Variant

TRIES = 3
_ENDED = "ended"
# `-c`, unlike multiprocessing, neither imports the caller's script nor minds a daemonic parent.
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from modelc.sweeps.worker import main; main()"


class Task(NamedTuple):
    instance: Instance
    variant: Variant

    def lost(self, reason: str) -> "Reply":
        return Reply(Run(self.instance.number, self.variant.label, LOST, reason))


class Reply(NamedTuple):
    run: Run
    build: Build | None = None


class Fault(NamedTuple):
    """An exception that is none of modelc's errors."""

    traceback: str


class Parcel(NamedTuple):
    """A job, pickled and compressed."""

    data: bytes
    patience: float
    """The seconds without a sign of life after which a process counts as hung."""


class _Process:
    def __init__(self, parcel: Parcel) -> None:
        self._patience, self._unsent = parcel.patience, [parcel.data]
        self._messages: SimpleQueue[Any] = SimpleQueue()
        self._child = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **os.environ},
            start_new_session=True,  # Ctrl-C is for the parent, or it would count as a failure
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def solve(self, task: Task) -> Reply | str:
        """The reply, or what became of the process."""
        requests, self._unsent = [*self._unsent, task], []
        # Writing blocks if the process hangs before it has read the job.
        threading.Thread(target=self._send, args=(requests,), daemon=True).start()
        while True:
            try:
                message = self._messages.get(timeout=self._patience)
            except Empty:
                return f"gave no sign of life for {self._patience:.0f} s"
            if isinstance(message, Reply):
                return message
            if isinstance(message, Fault):
                summary = message.traceback.strip().splitlines()[-1]
                raise RuntimeError(f"in a sweep's worker, {summary}\n{message.traceback}")
            if message == _ENDED:
                return f"ended with status {self.stop()}"

    def stop(self) -> int:
        self._child.kill()
        status = self._child.wait()
        assert self._child.stdin is not None
        with suppress(OSError):
            self._child.stdin.close()
        return status

    def _send(self, requests: list[Any]) -> None:
        assert self._child.stdin is not None
        with suppress(OSError, ValueError):  # `_listen` reports the death
            self._child.stdin.write(b"".join(map(pickle.dumps, requests)))
            self._child.stdin.flush()

    def _listen(self) -> None:
        assert self._child.stdout is not None
        with suppress(EOFError, OSError, pickle.UnpicklingError), self._child.stdout as stream:
            while True:
                self._messages.put(pickle.load(stream))
        self._messages.put(_ENDED)


class Pool:
    """As many processes as there are threads in `solve` at once."""

    def __init__(self, parcel: Parcel) -> None:
        self._parcel, self._lock = parcel, threading.Lock()
        self._idle: list[_Process] = []
        self._all: list[_Process] = []
        self._closed = False

    def solve(self, task: Task) -> Reply:
        treatment = "was stopped"
        for _ in range(TRIES):
            with self._lock:
                if self._closed:
                    break
                if not self._idle:
                    self._idle.append(_Process(self._parcel))
                    self._all.append(self._idle[-1])
                process = self._idle.pop()
            answer = process.solve(task)
            if isinstance(answer, Reply):
                with self._lock:
                    self._idle.append(process)
                return answer
            process.stop()
            treatment = answer
        return task.lost(f"{TRIES} processes tried it, and the last {treatment}")

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._all:
            process.stop()


def run_locally(
    parcel: Parcel, tasks: Sequence[Task], workers: int | None
) -> Generator[Reply, None, None]:
    """Replies as they arrive. Closing the generator ends every process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool, threads = Pool(parcel), ThreadPoolExecutor(workers or cores or 1)
    try:
        for future in as_completed([threads.submit(pool.solve, task) for task in tasks]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.close()
