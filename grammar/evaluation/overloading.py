"""Operator records: chooses the function that an operator or a constructor stands for."""

from __future__ import annotations

from functools import reduce

from modelc.grammar.errors import misshapen, mistyped
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.frames import inputs_of
from modelc.grammar.evaluation.values import Record, Value, describe, identity
from modelc.grammar.instantiation.components import Type, declared_type, dimensions, type_of
from modelc.grammar.instantiation.scopes import Class, Component
from modelc.grammar.instantiation.shapes import Array, items_of, shape_of, shaped, size_of
from modelc.ir import build
from modelc.ir.diagnostics import listing
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import VALUELESS

Option = tuple[Class, list[Value]]
"""A function, and the arguments that it would get."""


def record_in(value: Value) -> Record | None:
    """The record, or the first element of an array of records."""
    first = value.items[0] if isinstance(value, Array) and value.items else value
    return first if isinstance(first, Record) else None


def overloads(cls: Class | None, operator: str) -> list[Class]:
    found = cls.scope.member(operator, classes_only=True) if cls else None
    if not isinstance(found, Class):
        return []
    if found.definition.kind == "function":
        return [found]
    inner = [found.scope.member(name, classes_only=True) for name in found.scope.names()]
    return [
        each for each in inner if isinstance(each, Class) and each.definition.kind == "function"
    ]


def unary(ev: Context, sign: str, value: Value) -> Value:
    record = record_in(value)
    if record is None:
        return ev.operators.unary(sign, value)
    if (found := applied(ev, overloads(record.cls, sign), [value], {})) is not None:
        return found
    if isinstance(value, Array):
        return Array(value.shape, [unary(ev, sign, each) for each in value.items])
    if sign == "+":
        return value
    raise mistyped(f"{record.name} has no operator `{sign}` that takes one operand")


def binary(ev: Context, sign: str, a: Value, b: Value) -> Value:
    left, right = record_in(a), record_in(b)
    if left is None and right is None:
        return ev.operators.binary(sign, a, b)
    owners = {each.cls.definition: each.cls for each in (left, right) if each and each.cls}
    candidates = [each for cls in owners.values() for each in overloads(cls, sign)]
    options = [(each, [a, b]) for each in candidates if _takes(ev, each, [a, b], {})]
    for k in () if options else (0, 1):
        options += [new for each in candidates for new in _with_converted(ev, each, [a, b], k)]
    if options:
        return _only_result(ev, options, {})
    if isinstance(a, Array) or isinstance(b, Array):
        return _on_arrays(ev, sign, a, b)
    if sign[0] == ".":
        return binary(ev, sign[1:], a, b)
    raise mistyped(f"no operator `{sign}` takes {describe(a)} and {describe(b)}")


def total(ev: Context, terms: list[Value]) -> Value:
    return reduce(lambda a, b: binary(ev, "+", a, b), terms)


def _on_arrays(ev: Context, sign: str, a: Value, b: Value) -> Value:
    shapes, left, right = (shape_of(a), shape_of(b)), items_of(a), items_of(b)
    plain = sign.removeprefix(".")
    if shapes[0] == shapes[1] and (sign[0] == "." or sign in ("+", "-", "and", "or")):
        return Array(shapes[0], [binary(ev, plain, x, y) for x, y in zip(left, right, strict=True)])
    if not all(shapes) and (sign[0] == "." or sign == "*" or (sign == "/" and shapes[0])):
        return Array(max(shapes), [binary(ev, plain, x, y) for x in left for y in right])
    ranks = [len(shape) for shape in shapes]
    if sign == "*" and ranks in ([2, 1], [1, 2], [2, 2]) and shapes[0][-1] == shapes[1][0] > 0:
        inner, columns = shapes[1][0], size_of(shapes[1][1:])
        items = [
            total(ev, [binary(ev, "*", left[i + k], right[k * columns + j]) for k in range(inner)])
            for i in range(0, len(left), inner)
            for j in range(columns)
        ]
        result: Value = shaped(shapes[0][:-1] + shapes[1][1:], items)
        return result
    raise misshapen(f"no operator `{sign}` takes {describe(a)} and {describe(b)}")


def constructed(
    ev: Context, cls: Class, positional: list[Value], named: dict[str, Value]
) -> Value | None:
    """None if no overloaded constructor applies, which leaves the default one."""
    candidates = [each for each in overloads(cls, "constructor") if each not in ev.running]
    ev.running += candidates
    try:
        return applied(ev, candidates, positional, named)
    finally:
        del ev.running[len(ev.running) - len(candidates) :]


def applied(
    ev: Context, candidates: list[Class], positional: list[Value], named: dict[str, Value]
) -> Value | None:
    options = [(each, positional) for each in candidates if _takes(ev, each, positional, named)]
    return _only_result(ev, options, named) if options else None


def _only_result(ev: Context, options: list[Option], named: dict[str, Value]) -> Value:
    results = [ev.call(cls, arguments, named)[:1] for cls, arguments in options]
    names = listing(cls.name for cls, _ in options)
    if not all(results):
        raise mistyped(f"{names} must have an output to serve as an operator")
    if len({identity(each[0]) for each in results}) > 1:
        raise mistyped(f"this is ambiguous: {names} all take these arguments")
    return results[0][0]


def _with_converted(ev: Context, function: Class, operands: list[Value], k: int) -> list[Option]:
    """The function with operand k made a record by a constructor, if that fits."""
    inputs = inputs_of(function)
    if len(inputs) < 2 or declared_type(inputs[k]).primitive:
        return []
    if not _fits(ev, inputs[1 - k], operands[1 - k]):
        return []
    converted = constructed(ev, declared_type(inputs[k]).cls, [operands[k]], {})
    arguments = [*operands[:k], converted or operands[k], *operands[k + 1 :]]
    return [(function, arguments)] if _takes(ev, function, arguments, {}) else []


def _takes(ev: Context, function: Class, positional: list[Value], named: dict[str, Value]) -> bool:
    inputs = {each.declaration.name: each for each in inputs_of(function)}
    given = dict(zip(inputs, positional, strict=False)) | named
    if len(given) < len(positional) + len(named) or not given.keys() <= inputs.keys():
        return False
    return all(
        _fits(ev, each, given[name]) if name in given else each.modifier().binding is not None
        for name, each in inputs.items()
    )


def _fits(ev: Context, component: Component, value: Value) -> bool:
    kind = declared_type(component)
    same_rank = len(dimensions(component, kind)) == len(shape_of(value))
    return same_rank and all(_is_of(ev, kind, each) for each in items_of(value))


def _is_of(ev: Context, kind: Type, value: Value) -> bool:
    if isinstance(value, Record):
        return bool(value.cls and type_of(value.cls).cls.definition is kind.cls.definition)
    if not isinstance(value, Expr) or not kind.primitive:
        return False
    if kind.primitive == "Integer":
        return ev.kinds.of(value) == "Real" and _may_be_whole(ev, value)
    return ev.kinds.of(value) in (kind.primitive, None)


def _may_be_whole(ev: Context, value: Expr) -> bool:
    """Numbers have no type of their own, so an Integer is told by its parts."""
    for node in postorder([value]):
        leaf = ev.leaves.get(node)
        if node.op in ("floor", "ceil", "if") or node.op in VALUELESS:
            return True
        if node is build.TIME or (leaf and leaf.layout.type.primitive == "Real"):
            return False
    return value.number is None or value.number.is_integer()
