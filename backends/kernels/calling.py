"""Marks a function as a kernel. `translation.py` says which Python it may use.

Nothing checks an index in machine code. The same function runs as plain Python through
`Kernel.python`, where NumPy does, and the tests compare the two.
"""

import ctypes
import functools
import operator
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from modelc.backends.kernels.records import ELEMENTS, address
from modelc.backends.kernels.store import library

_SCALARS: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}
_P = ParamSpec("_P")
_R = TypeVar("_R")


def _converter(annotation: Any) -> Any:
    if annotation in ELEMENTS:
        return functools.partial(address, element=ELEMENTS[annotation])
    return annotation if annotation in _SCALARS else operator.attrgetter("words")


class Kernel(Generic[_P, _R]):
    """Its whole module is compiled at the first call. Other threads may run during a call."""

    def __init__(self, function: Callable[_P, _R]) -> None:
        self.python, types = function, dict(function.__annotations__)
        self._result = _SCALARS[types.pop("return")]
        self._converters = [*map(_converter, types.values())]
        self._types = [_SCALARS.get(each, ctypes.c_void_p) for each in types.values()]

    @functools.cached_property
    def _compiled(self) -> Any:
        start = library(self.python.__module__)(self.python.__name__)
        return ctypes.CFUNCTYPE(self._result, *self._types)(start)

    def __call__(self, *arguments: _P.args, **_: _P.kwargs) -> _R:
        found: _R = self._compiled(*map(operator.call, self._converters, arguments))
        return found

    def bound(self, *arguments: _P.args, **_: _P.kwargs) -> Callable[[], _R]:
        """For calls that recur: the arguments are converted once, and kept alive."""
        pairs = zip(self._converters, arguments, strict=True)
        call = functools.partial(self._compiled, *[convert(each) for convert, each in pairs])
        vars(call)["arguments"] = arguments
        return call


kernel = Kernel
