"""Marks a function as a kernel. `translation.py` says which Python it may use.

Nothing checks an index in machine code. The same function runs as plain Python through
`__wrapped__`, where NumPy does, and the tests compare the two.
"""

import ctypes
import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from modelc.backends.kernels.records import ELEMENTS, address
from modelc.backends.kernels.store import library

_SCALARS: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}
_P = ParamSpec("_P")
_R = TypeVar("_R")


def _converter(annotation: Any) -> Any:
    if annotation in ELEMENTS:
        return functools.partial(address, element=ELEMENTS[annotation])
    return annotation if annotation in _SCALARS else operator.attrgetter("words")


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Its whole module is compiled at the first call. Other threads may run during a call."""
    types = dict(function.__annotations__)
    result, converters = _SCALARS[types.pop("return")], [*map(_converter, types.values())]
    signature = ctypes.CFUNCTYPE(
        result, *(_SCALARS.get(t, ctypes.c_void_p) for t in types.values())
    )

    @functools.cache
    def compiled() -> Any:
        return signature(library(function.__module__)(function.__name__))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*[as_c(a) for as_c, a in zip(converters, arguments, strict=True)])

    return call  # type: ignore[return-value]
