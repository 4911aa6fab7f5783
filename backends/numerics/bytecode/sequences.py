"""A function as a table of calls of compiled code, which machine code can run without Python."""

import ctypes
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from modelc.backends.numerics.bytecode.jit import loop
from modelc.ir.evaluate import Array

Call = tuple[int, ...]
"""The address of a function, and up to four integers or addresses for it."""

_WIDTH = 5
_FIELD = """
  %at{0} = getelementptr i64, ptr %row, i64 {0}
  %x{0} = load ptr, ptr %at{0}"""
_CALL = f"""
  %first = mul i64 %k, {_WIDTH}
  %row = getelementptr i64, ptr %table, i64 %first
  {"".join(map(_FIELD.format, range(1, _WIDTH + 1)))}
  call void %x1(ptr %x2, ptr %x3, ptr %x4, ptr %x5)
"""
SEQUENCE = f"""
define void @sequence(ptr %table) {{
  %count = load i64, ptr %table
  {loop("calls", "%count", _CALL)}
  ret void
}}
"""


class Calls(NamedTuple):
    table: NDArray[np.uint64]
    result: Array
    alive: object
    """What the addresses point to."""


class Function(Protocol):
    def __call__(self) -> Array:
        """The result may be overwritten by the next call."""

    def calls(self, expected: float) -> Calls | None:
        """For about so many evaluations. None if only Python can call it."""


def table(calls: Iterable[Call]) -> NDArray[np.uint64]:
    rows = [(*call, 0, 0, 0, 0)[:_WIDTH] for call in calls]
    return np.array([len(rows), *(each for row in rows for each in row)], np.uint64)


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def copying(to: NDArray[Any], source: NDArray[Any]) -> Call:
    return address(ctypes.memmove), to.ctypes.data, source.ctypes.data, source.nbytes


def clearing(array: NDArray[Any]) -> Call:
    return address(ctypes.memset), array.ctypes.data, 0, array.nbytes
