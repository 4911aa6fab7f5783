"""What an expression evaluates to: scalars of the IR, and arrays and records of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

from modelc.grammar import limits
from modelc.grammar.errors import misshapen, mistyped
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr

if TYPE_CHECKING:
    from modelc.grammar.instantiation.scopes import Class

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int, ...]
"""Counts from 1."""


@dataclass(slots=True, eq=False)
class Array:
    """Items in row-major order, none of them an Array. It is never changed once shared."""

    shape: Shape
    items: list[Any]


@dataclass(slots=True, eq=False)
class Record:
    name: str
    fields: dict[str, Value]
    cls: Class | None = None
    """Where its operators are. An export's record has none."""


@dataclass(slots=True, eq=False)
class Function:
    """A function as an argument, with the inputs that are already given."""

    cls: Class
    bound: dict[str, Value]


@dataclass(slots=True, eq=False)
class Unshaped:
    """The result of a function that an export left out. It takes the shape that its use needs."""

    name: str
    arguments: tuple[Expr, ...]
    reason: str | None = None
    """Why it has no value."""

    def part(self, suffix: str) -> Unshaped:
        return Unshaped(self.name + suffix, self.arguments, self.reason)


Value: TypeAlias = Expr | Array | Record | Unshaped | Function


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


def describe(value: Value) -> str:
    if isinstance(value, Function):
        return f"the function {value.cls.name}"
    return (
        f"a record {value.name}" if isinstance(value, Record) else describe_shape(shape_of(value))
    )


def scalar(value: Value) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Unshaped):
        refusal = ("unsupported", value.reason) if value.reason else None
        return build.external(build.External(value.name, refusal), *value.arguments)
    raise misshapen(f"expected a scalar, but this is {describe(value)}")


def scalars(value: Value) -> list[Expr]:
    if isinstance(value, Array):
        if value.items and not isinstance(value.items[0], Record):
            return [scalar(item) for item in value.items]
        return [each for item in value.items for each in scalars(item)]
    if isinstance(value, Record):
        return [each for item in value.fields.values() for each in scalars(item)]
    if isinstance(value, Function):
        given = [each for item in value.bound.values() for each in scalars(item)]
        return [build.string(value.cls.name), *given]
    return [scalar(value)]


def identity(value: Value) -> Hashable:
    """Equal exactly for equal values."""
    if isinstance(value, Array):
        return value.shape, tuple([identity(item) for item in value.items])
    if isinstance(value, Record):
        return tuple([(name, identity(item)) for name, item in value.fields.items()])
    if isinstance(value, Function):
        return value.cls, identity(Record("", value.bound))
    return (value.name, value.arguments) if isinstance(value, Unshaped) else value


def mapped(function: Callable[[Expr], Expr], value: Value) -> Value:
    if isinstance(value, Array):
        return Array(value.shape, [mapped(function, item) for item in value.items])
    if isinstance(value, Record):
        fields = {k: mapped(function, v) for k, v in value.fields.items()}
        return Record(value.name, fields, value.cls)
    if isinstance(value, Function):
        return Function(value.cls, {k: mapped(function, v) for k, v in value.bound.items()})
    return function(scalar(value))


def conform(value: Value, model: Value) -> Value:
    """`value`, which takes the shape and fields of `model` if it has none of its own."""
    if not isinstance(value, Unshaped):
        return value
    if isinstance(model, Array):
        parts = zip(indices(model.shape), model.items, strict=True)
        return Array(model.shape, [conform(value.part(index_text(k)), m) for k, m in parts])
    if isinstance(model, Record):
        fields = {k: conform(value.part(f".{k}"), m) for k, m in model.fields.items()}
        return Record(model.name, fields, model.cls)
    return value if isinstance(model, Unshaped) else scalar(value)


def zipped(function: Callable[[Expr, Expr], Expr], a: Value, b: Value) -> Value:
    """`function` of corresponding scalars. The shapes and fields must agree."""
    if isinstance(a, Expr) and isinstance(b, Expr):
        return function(a, b)
    a, b = conform(a, b), conform(b, a)
    if isinstance(a, Array) and isinstance(b, Array):
        if a.shape == b.shape or not (a.items or b.items):
            pairs = zip(a.items, b.items, strict=True)
            return Array(a.shape, [zipped(function, x, y) for x, y in pairs])
    elif isinstance(a, Record) and isinstance(b, Record):
        if a.fields.keys() != b.fields.keys():
            raise mistyped(f"the records {a.name} and {b.name} have different fields")
        fields = {k: zipped(function, v, b.fields[k]) for k, v in a.fields.items()}
        return Record(a.name, fields, a.cls)
    elif not isinstance(a, Array | Record) and not isinstance(b, Array | Record):
        return function(scalar(a), scalar(b))
    raise misshapen(f"{describe(a)} does not match {describe(b)}")


def paired(a: Value, b: Value) -> list[tuple[Expr, Expr]]:
    found: list[tuple[Expr, Expr]] = []

    def note(x: Expr, y: Expr) -> Expr:
        found.append((x, y))
        return x

    zipped(note, a, b)
    return found


def chosen(condition: Expr, then: Value, otherwise: Value) -> Value:
    if then is otherwise:
        return then
    if isinstance(then, Unshaped) and isinstance(otherwise, Unshaped):
        then = scalar(then)
    return zipped(lambda a, b: build.if_(condition, a, b), then, otherwise)


def stacked(values: Sequence[Any], shape: Shape | None = None) -> Any:
    """An array of `shape`, by default a vector, whose elements may be arrays of one size."""
    shape = (len(values),) if shape is None else shape
    model = next((each for each in values if isinstance(each, Array)), None)
    if model is None:
        return shaped(shape, list(values))
    size_of(shape + model.shape)
    items: list[Any] = []
    for value in values:
        value = conform(value, model)
        if not isinstance(value, Array) or value.shape != model.shape:
            raise misshapen(f"{describe(value)} and {describe(model)} cannot form one array")
        items += value.items
    return Array(shape + model.shape, items)


Subscript: TypeAlias = int | list[int]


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
