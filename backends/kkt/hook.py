"""Lets IPOPT call a `KktSystem` in the place of MA27.

IPOPT has one such hook for the whole process. It is set only while a run of ours needs it, so a
user's own MA27 is found at all other times, and each thread's calls go to that thread's system.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from modelc.backends.kkt.system import KktSystem

_INFO: Any = ctypes.c_int * 20
_FLAG, _REAL_SPACE, _INTEGER_SPACE, _NEGATIVE = 0, 4, 5, 14
"""Places in MA27's array INFO."""
_OK, _FATAL, _SINGULAR = 0, -1, -5
_MEMORY: Any = ctypes.c_char * (sys.maxsize // 2)
"""An array of open length. A type for each length would be made anew at every call."""


class Call:
    """One run of IPOPT."""

    def __init__(self, system: KktSystem) -> None:
        self.system = system
        self.failure: BaseException | None = None
        """What went wrong in a callback. It cannot unwind through IPOPT."""


_thread = threading.local()
_lock, _calls = threading.Lock(), set[Call]()


@contextmanager
def hooked(system: KktSystem) -> Iterator[Call]:
    """Within this, `linear_solver=ma27` means the system."""
    call, outer = Call(system), getattr(_thread, "call", None)
    with _lock:
        _calls.add(call)
        system.native.set_ma27(*_CALLBACKS)
    _thread.call = call
    try:
        with np.errstate(all="ignore"):
            yield call
    finally:
        _thread.call = outer
        with _lock:
            _calls.remove(call)
            if not _calls:
                system.native.set_ma27(None, None, None, None)


def _integer(address: int) -> int:
    return ctypes.c_int.from_address(address).value


def _array(address: int, count: int, kind: Any = np.float64) -> NDArray[Any]:
    return np.frombuffer(_MEMORY.from_address(address), kind, count)


def _analyse(system: KktSystem, info: Any, at: tuple[int, ...]) -> int:
    size, count = _integer(at[0]), _integer(at[1])
    system.analyse(size, _array(at[2], count, np.intc), _array(at[3], count, np.intc))
    ctypes.c_int.from_address(at[8]).value = 1  # NSTEPS, from which IPOPT sizes a workspace
    info[_REAL_SPACE] = info[_INTEGER_SPACE] = 1
    return _OK


def _factorize(system: KktSystem, info: Any, at: tuple[int, ...]) -> int:
    ctypes.c_int.from_address(at[10]).value = 1  # MAXFRT, likewise
    negative = system.factorize(_array(at[4], _integer(at[1])))
    info[_NEGATIVE] = negative or 0
    return _SINGULAR if negative is None else _OK


def _solve(system: KktSystem, _: Any, at: tuple[int, ...]) -> int:
    system.solve(_array(at[7], _integer(at[0])))
    return _OK


def _callback(
    count: int, info_at: int | None, work: Callable[[KktSystem, Any, tuple[int, ...]], int]
) -> Any:
    """For a Fortran routine that takes so many addresses. After a failure, all calls fail."""
    unread = _INFO()

    def guarded(*at: int) -> None:
        call: Call | None = getattr(_thread, "call", None)
        try:
            info = unread if info_at is None else _INFO.from_address(at[info_at])
            ctypes.memset(info, 0, ctypes.sizeof(info))
            info[_FLAG] = _FATAL
            if call and not call.failure:
                info[_FLAG] = work(call.system, info, at)
        except BaseException as failure:
            if call:
                call.failure = failure

    return ctypes.CFUNCTYPE(None, *count * [ctypes.c_void_p])(guarded)


_CALLBACKS = (
    _callback(14, 12, _analyse),
    _callback(15, 14, _factorize),
    _callback(12, None, _solve),
    _callback(2, None, lambda *_: _OK),
)
