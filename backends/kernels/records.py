"""The types of what a kernel is given."""

from collections.abc import Mapping
from ctypes import addressof, c_char, c_int64
from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.ir.frozen import frozen

Reals = NDArray[np.float64]
Four = Reals
Longs = NDArray[np.int64]
Ints = NDArray[np.int32]
Bytes = NDArray[np.uint8]
_NAMES: dict[Any, str] = {Reals: "Reals", Longs: "Longs", Ints: "Ints", Bytes: "Bytes", int: "int"}
ELEMENTS: dict[Any, Any] = {Reals: np.float64, Longs: np.int64, Ints: np.int32, Bytes: np.uint8}


@frozen
class Record:
    """Arrays and whole numbers that are passed as one argument, at the cost of one."""

    @cached_property
    def words(self) -> Any:
        pairs = ((getattr(self, each.name), each.type) for each in fields(self))
        found = [value if kind is int else address(value, ELEMENTS[kind]) for value, kind in pairs]
        return (c_int64 * len(found))(*found)

    def __getstate__(self) -> dict[str, Any]:
        """A copy's arrays have other addresses."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


def address(array: NDArray[Any], element: type) -> int:
    if array.dtype != element or not array.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous array of {element}, not of {array.dtype}")
    if array.size and array.flags.writeable:  # three times as fast
        return addressof(c_char.from_buffer(array.data))
    return array.ctypes.data


class Known(NamedTuple):
    """What a module's kernels can name, apart from each other."""

    numbers: dict[str, float]
    records: dict[str, dict[str, str]]

    @classmethod
    def among(cls, names: Mapping[str, Any]) -> "Known":
        numbers = {name: each for name, each in names.items() if isinstance(each, int | float)}
        records = {
            name: {field.name: _NAMES[field.type] for field in fields(each)}
            for name, each in names.items()
            if isinstance(each, type) and issubclass(each, Record)
        }
        return cls(numbers, records)
