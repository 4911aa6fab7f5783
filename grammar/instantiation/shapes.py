"""Arrays of anything: of values, or of the elements of a component."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

from modelc.grammar import limits
from modelc.ir.diagnostics import InputError

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int, ...]
"""Counts from 1."""
Subscript: TypeAlias = int | list[int]


@dataclass(slots=True, eq=False)
class Array:
    """Items in row-major order, none of them an Array. It is never changed once shared."""

    shape: Shape
    items: list[Any]


def indices(shape: Shape) -> Iterator[Index]:
    return product(*(range(1, size + 1) for size in shape))


def index_text(index: Sequence[int]) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""


def size_of(shape: Sequence[int]) -> int:
    """The number of elements. Raises past the limit, so it is also called just to check."""
    size = math.prod(max(each, 1) for each in shape)
    limits.check(size, limits.ARRAY_SIZE, "elements in one array")
    return size if all(shape) else 0


def shape_of(value: object) -> Shape:
    return value.shape if isinstance(value, Array) else ()


def items_of(value: object) -> list[Any]:
    return value.items if isinstance(value, Array) else [value]


def shaped(shape: Shape, items: list[Any]) -> Any:
    return Array(shape, items) if shape else items[0]


def describe_shape(shape: Shape) -> str:
    return f"an array of size {index_text(shape)}" if shape else "a scalar"


def positions(shape: Shape, subscripts: Sequence[Subscript]) -> tuple[Shape, list[int]]:
    """The shape of a slice, and where its items are. Missing subscripts take everything."""
    kept: list[int] = []
    found = [0]
    for axis, size in enumerate(shape):
        subscript = subscripts[axis] if axis < len(subscripts) else list(range(1, size + 1))
        wanted = [subscript] if isinstance(subscript, int) else subscript
        for k in wanted:
            if not 1 <= k <= size:
                raise InputError.at(None, "subscript", f"the subscript {k} is outside 1:{size}")
        if wanted is subscript:
            kept.append(len(wanted))
            size_of(kept)
        found = [start * size + k - 1 for start in found for k in wanted]
    return tuple(kept), found


def sliced(array: Array, subscripts: Sequence[Subscript]) -> Any:
    shape, found = positions(array.shape, subscripts)
    return shaped(shape, [array.items[k] for k in found])
