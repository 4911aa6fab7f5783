"""What an expression evaluates to: scalars of the IR, and arrays and records of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from modelc.grammar.errors import misshapen, mistyped
from modelc.grammar.instantiation.modifiers import Binding
from modelc.grammar.instantiation.scopes import Class
from modelc.grammar.instantiation.shapes import (
    Array,
    Shape,
    describe_shape,
    index_text,
    indices,
    shape_of,
    shaped,
    size_of,
    sliced,
)
from modelc.ir import build
from modelc.ir.expr import Expr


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


def picked(binding: Binding, value: Value) -> Value:
    """The part of the written value that this binding stands for."""
    for step in binding.path:
        if isinstance(value, Unshaped):
            value = value.part(f".{step}" if isinstance(step, str) else index_text(step.place))
        elif isinstance(step, str):
            if not isinstance(value, Record) or step not in value.fields:
                message = f"expected a record with a field {step}, but this is {describe(value)}"
                raise mistyped(message, binding.span)
            value = value.fields[step]
        elif isinstance(value, Array) and value.shape[: len(step.shape)] == step.shape:
            value = sliced(value, step.place)
        elif isinstance(value, Array) or not step.broadcasts:
            message = f"expected {describe_shape(step.shape)}, but this is {describe(value)}"
            raise misshapen(message, binding.span)
    return value
