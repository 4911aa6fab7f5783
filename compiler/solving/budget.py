"""What a solve may spend: work, which repeats from run to run, and time, if the user limits it."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from modelc.backends.nlp.assembly import Nlp

_OVERHEAD = 4000
"""An iteration on the smallest NLP costs as much as this many more nonzeros."""
_UNIT = 5e6
"""Nonzeros times iterations. That is about half a second."""
_EQUATION = 1e-3
_MUMPS = 2.5
"""A factor on the iterations in which MUMPS factorizes."""
_BUILD = 15
"""Guessing or building for a run, and assessing it, cost about so many iterations."""


def iteration_work(nlp: Nlp, share: float = 1.0) -> float:
    """Of one iteration on this NLP, or on one with a `share` of its points."""
    return (_OVERHEAD + share * sum(nlp.counts.values())) / _UNIT


class Stopped(Exception):
    """The time is up, or the user has pressed Ctrl-C."""


class Budget:
    def __init__(self, time_limit: float | None = None) -> None:
        self.work, self.iterations, self.interrupted = 0.0, 0, False
        self._setup = 0.0
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit

    def count_equations(self, count: int) -> None:
        """Each run of a large model needs it guessed, differentiated and verified."""
        self._setup = count * _EQUATION

    def charge(self, nlp: Nlp, iterations: int, mumps: bool) -> None:
        self.work += self._setup + (
            _BUILD + iterations * (_MUMPS if mumps else 1)
        ) * iteration_work(nlp)
        self.iterations += iterations

    def charge_solve(self, counts: Mapping[str, int], iterations: int, runs: int) -> None:
        """For a whole solve of a restated problem, with its compilation."""
        self.work += (iterations + _BUILD * (runs + 3)) * (_OVERHEAD + sum(counts.values())) / _UNIT
        self.work += self._setup * (runs + 1)

    def affords(self, limit: float, iteration: float) -> int:
        """How many iterations of this work another run may take, before all work is at a limit."""
        return int((limit - self.work - self._setup) / iteration) - _BUILD

    @property
    def left(self) -> float | None:
        """Seconds, if there is a limit."""
        return None if self._deadline == math.inf else max(self._deadline - time.monotonic(), 1e-9)

    @property
    def stopped(self) -> bool:
        return self.interrupted or time.monotonic() > self._deadline

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """The first Ctrl-C only asks the solve to stop. A second one raises as usual."""
        ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not ours or threading.current_thread() is not threading.main_thread():
            yield
            return

        def interrupt(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class Stopwatch:
    """The seconds of each phase, which are only reported."""

    def __init__(self, compiling: float) -> None:
        self._seconds = {"compile": compiling, "guess": 0.0, "build": 0.0}

    def take(self) -> dict[str, float]:
        """Those since the last call."""
        spent, self._seconds = self._seconds, dict.fromkeys(self._seconds, 0.0)
        return spent

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[phase] = self._seconds.get(phase, 0.0) + time.perf_counter() - began
