"""Follows a reference such as `a[2].b[1:3]` through the instance tree, or through a value.

A *node* is what a part of a reference denotes: a Class, Component, Instance, Leaf or Group,
a value, or an Array of these. Only the last node is turned into a value.
"""

from __future__ import annotations

from typing import Any, cast

from modelc.grammar.errors import misshapen, mistyped, placed, unknown
from modelc.grammar.evaluation.context import Context, Env, names_a_type
from modelc.grammar.evaluation.elementary import ordinal
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.layout import lay_out
from modelc.grammar.evaluation.values import (
    Function,
    Record,
    Unshaped,
    Value,
    chosen,
    describe,
    mapped,
    scalar,
    stacked,
)
from modelc.grammar.instantiation import flat_names
from modelc.grammar.instantiation.components import (
    Leaf,
    declared_type,
    dimensions,
    is_open,
    type_of,
)
from modelc.grammar.instantiation.flat_names import Group
from modelc.grammar.instantiation.scopes import Class, Component, Instance
from modelc.grammar.instantiation.shapes import (
    Array,
    Subscript,
    describe_shape,
    index_text,
    items_of,
    shape_of,
    sliced,
)
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.calls.routines import as_written
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr, exceeds
from modelc.ir.model import Assertion, Enumeration

_LONGEST_CHAIN = 8


def value(ev: Context, node: s.Reference, env: Env) -> Value:
    if leaf := _own_scalar(node, env):
        return ev.constants.value(leaf)
    found = value_of(ev, resolve(ev, node, env))
    if env.assigns:
        return mapped(lambda x: scalar(env.names.get(x, x)), found)
    return found


def _own_scalar(node: s.Reference, env: Env) -> Leaf | None:
    """A short cut for the commonest reference: to a scalar that this very class declares."""
    name, subscripts = node.parts[0]
    if subscripts or len(node.parts) > 1 or env.assigns or env.declare or name in env.names:
        return None
    component = env.scope.instance.components.get(name)
    if not component or component.scope is not env.scope or not component.layout:
        return None
    found = component.layout.elements
    return found if type(found) is Leaf and "outer" not in component.layout.prefixes else None


def selection(ev: Context, node: s.Selection, env: Env) -> Value:
    operand = ev.value(node.operand, env)
    if isinstance(node.selector, str):
        return value_of(ev, member(ev, operand, node.selector))
    return value_of(ev, subscripted(ev, operand, node.selector, env))


def resolve(ev: Context, node: s.Reference, env: Env) -> Any:
    parts = node.parts
    found = first_node(parts[0][0], env)
    if found is None or (isinstance(found, Class) and env.scope.definition.exported):
        found, parts = _undeclared(ev, node, env, found)
    for k, (name, subscripts) in enumerate(parts):
        if k and name:
            found = _step(ev, found, name, subscripts, env)
        elif subscripts:
            found = subscripted(ev, found, subscripts, env)
    return found


def _step(ev: Context, node: Any, name: str, subscripts: list[s.Node] | None, env: Env) -> Any:
    """In `a.b[2]` the subscript belongs to b, also where a is an array."""
    if not subscripts:
        return member(ev, node, name)
    node = opened(ev, node)
    parts = [subscripted(ev, member(ev, each, name), subscripts, env) for each in items_of(node)]
    return stacked(parts, node.shape) if isinstance(node, Array) else parts[0]


def first_node(name: str, env: Env) -> Any:
    if name in env.names:
        return env.names[name]
    if env.declare and (local := env.declare(name)) is not None:
        return local
    if not name:
        return env.scope.root
    if name == "time" and not env.declare:
        return env.scope.member(name) or build.TIME
    return env.scope.lookup(name)


def _undeclared(
    ev: Context, node: s.Reference, env: Env, cls: Class | None
) -> tuple[Any, list[s.Part]]:
    if cls is not None and (cls.definition.literals or len(node.parts) == 1):
        return cls, node.parts
    instance = env.scope.instance
    if instance not in ev.groups:
        flat = [scope for scope in instance.scopes if scope.definition.exported]
        ev.groups[instance] = flat_names.grouped(flat)
    groups = ev.groups[instance]
    parts = flat_names.split(node.parts, node.span)
    if parts[0][0] in groups.fields and not env.declare:
        return groups.fields[parts[0][0]], parts
    if literal := _inline_literal(node, env):
        return literal, [("", None)]
    if cls is not None:
        return cls, node.parts
    if parts[0][0] != node.parts[0][0] and env.scope.definition.exported:
        outside = first_node(parts[0][0], env)  # 'r.x' for the field of a record in a function
        if outside is not None:
            return outside, parts
    local = tuple(name for name in env.names if isinstance(name, str))
    raise env.scope.not_found(node.parts[0][0], node.span, "name", (*local, "time"))


def _inline_literal(node: s.Reference, env: Env) -> Expr | None:
    """`instantiateModel` text writes `A.B.literal` for a type that it only shows inline."""
    if len(node.parts) < 2 or not env.scope.definition.exported:
        return None
    path, _, name = node.text.rpartition(".")
    found: dict[int, Expr] = {}
    for declaration in env.scope.definition.components.values():
        literals, change = declaration.type, declaration.modification
        if isinstance(literals, tuple) and name in literals:
            position = literals.index(name) + 1
            literal = build.enum(f"enumeration({', '.join(literals)})", name, position)
            bound = change.value if change else None
            if isinstance(bound, s.Reference) and bound.text.rpartition(".")[0] == path:
                return literal
            found.setdefault(position, literal)
    return next(iter(found.values())) if len(found) == 1 else None


def opened(ev: Context, node: Any) -> Any:
    """A component or group as the leaves, instances or groups that it consists of."""
    if type(node) is Group:
        node = node.node()
    if type(node) is not Component:
        return node
    elements = (node.layout or lay_out(ev, node)).elements
    if elements is None:
        message = f"{node.name} does not exist, because its condition is false"
        raise InputError.at(None, "absent-component", message)
    return elements


def member(ev: Context, node: Any, name: str) -> Any:
    node = opened(ev, node)
    if isinstance(node, Class):
        kind = type_of(node) if node.definition.kind == "type" else None
        if kind and kind.enumeration:
            literals = kind.enumeration.literals
            if name not in literals:
                raise unknown(None, f"{node.name} has no literal {name}", name, literals)
            return literals_of(ev, kind.enumeration)[literals.index(name)]
        node = node.scope
    elif isinstance(node, Instance):
        node = node.scope
    elif isinstance(node, Array):
        return stacked([opened(ev, member(ev, item, name)) for item in node.items], node.shape)
    elif isinstance(node, Unshaped):
        return node.part(f".{name}")
    elif isinstance(node, Record | Group):
        if name not in node.fields:
            raise unknown(None, f"{node.name} has no member {name}", name, node.fields)
        return node.fields[name]
    elif isinstance(node, Function):
        raise mistyped(f"{node.cls.name} is a function, so it has no member {name}")
    elif isinstance(node, Leaf | Expr):
        owner = node.name if isinstance(node, Leaf) else repr(node)
        raise mistyped(f"{owner} is a scalar, so it has no member {name}")
    found = node.member(name)
    if found is None:
        raise node.missing(name, None)
    return found


def literals_of(ev: Context, enumeration: Enumeration) -> list[Expr]:
    ev.kinds.enumerations[enumeration.name] = enumeration
    return [build.enum(enumeration.name, name, k) for k, name in enumerate(enumeration.literals, 1)]


def literal_at(ev: Context, enumeration: Enumeration, number: Expr) -> Expr:
    *others, result = literals_of(ev, enumeration)
    for k in range(len(others), 0, -1):
        result = build.if_(selects(ev, number, k), others[k - 1], result)
    return result


def implied_range(ev: Context, node: s.ImpliedRange, env: Env) -> Value:
    """The indices of the dimensions that the iterator subscripts, which must agree."""
    ranges = [_indices_of(ev, array, axis, env) for array, axis in node.uses]
    if not ranges:
        raise misshapen(f"{node.iterator} needs a range, since it is no array's subscript")
    if any(each != ranges[0] for each in ranges):
        raise misshapen(f"{node.iterator} needs a range, since the arrays that it indexes differ")
    return Array((len(ranges[0]),), ranges[0])


def _indices_of(ev: Context, array: s.Reference, axis: int, env: Env) -> list[Expr]:
    found = resolve(ev, array, env)
    shape = shape_of(opened(ev, found))
    if axis >= len(shape):
        raise misshapen(f"{array.text} has no dimension {axis + 1}", array.span)
    if isinstance(found, Component):
        size, scope = dimensions(found, declared_type(found))[axis]
        if names_a_type(size, ev.env(scope)):
            return items_of(ev.value(size, ev.env(scope)))
    return [build.const(k + 1) for k in range(shape[axis])]


def subscripts_of(
    ev: Context, shape: tuple[int, ...], nodes: list[s.Node], env: Env, array: object = None
) -> list[Subscript | Expr]:
    """Each subscript as numbers, or as an expression if it depends on variables."""
    if len(nodes) > len(shape):
        count = "a subscript" if len(nodes) == 1 else f"{len(nodes)} subscripts"
        raise misshapen(f"{describe_shape(shape)} cannot take {count}")
    found: list[Subscript | Expr] = []
    for node, size in zip(nodes, shape, strict=False):
        if is_open(node):
            found.append(list(range(1, size + 1)))
            continue
        ev.ends.append(size)
        try:
            subscript = ev.value(node, env)
            if type(subscript) is Expr and subscript.op != "const" and type(array) is Component:
                _check_literals(ev, subscript, array, len(found))
            if not isinstance(subscript, Array):
                known = ev.constants.known(scalar(subscript))
                found.append(_position(known) if known else scalar(subscript))
            elif len(subscript.shape) == 1:
                required = ev.constants.required
                found.append([_position(required(scalar(k), "a slice")) for k in subscript.items])
            else:
                raise misshapen(f"a subscript cannot be {describe(subscript)}")
        except InputError as failure:
            raise placed(failure, node.span) from None
        finally:
            ev.ends.pop()
    return found


def _check_literals(ev: Context, subscript: Expr, array: Component, axis: int) -> None:
    """A dimension that is an enumeration takes no literal of another one."""
    if ev.kinds.of(subscript) == "enumeration":
        size, scope = dimensions(array, declared_type(array))[axis]
        if names_a_type(size, ev.env(scope)):
            ev.kinds.match(items_of(ev.value(size, ev.env(scope)))[0], subscript)


def _position(literal: Expr) -> int:
    if literal.number is None or not literal.number.is_integer():
        raise mistyped(f"a subscript must be a whole number, not {literal}")
    return int(literal.number) + (literal.op == "bool")


def selects(ev: Context, subscript: Expr, position: int) -> Expr:
    """True where a subscript that depends on variables has this position."""
    if ev.kinds.of(subscript) == "Boolean":
        return subscript if position == 2 else build.not_(subscript)
    if ev.kinds.of(subscript) == "enumeration":
        subscript = ordinal(ev, subscript)
    return build.relation("eq", ev.kinds.expect(subscript, "Integer"), build.const(position))


def require_within(ev: Context, subscript: Expr, size: int, span: Span) -> None:
    if ev.kinds.of(subscript) == "Real":
        above = build.relation("ge", subscript, build.ONE)
        inside = build.and_(above, build.relation("le", subscript, build.const(size)))
        shown = "" if exceeds(subscript, 60) else f" {as_written(repr(subscript))}"
        message = f"the subscript{shown} is outside 1:{size}"
        ev.require(Assertion(inside, message, span))


def subscripted(ev: Context, node: Any, nodes: list[s.Node], env: Env) -> Any:
    array, node = node, opened(ev, node)
    if isinstance(node, Unshaped):
        index = [ev.constants.whole(ev.scalar(each, env), "this subscript") for each in nodes]
        return node.part(index_text(index))
    if not isinstance(node, Array):
        node = Array((), [node])
    return _selected(ev, node, subscripts_of(ev, node.shape, nodes, env, array), nodes)


def _selected(ev: Context, array: Array, subscripts: list[Any], nodes: list[s.Node]) -> Any:
    axis = next((k for k, each in enumerate(subscripts) if type(each) is Expr), None)
    if axis is None:
        return sliced(array, subscripts)
    subscript, size = subscripts[axis], array.shape[axis]
    ev.spend(size)
    options = [
        value_of(ev, _selected(ev, array, [*subscripts[:axis], k, *subscripts[axis + 1 :]], nodes))
        for k in range(1, max(size, 1) + 1)
    ]
    require_within(ev, subscript, size, nodes[axis].span)
    return _among(ev, subscript, options, 1)


def _among(ev: Context, subscript: Expr, options: list[Value], first: int) -> Value:
    """Many are halved, so that an evaluation which skips branches needs only a few tests."""
    if len(options) > _LONGEST_CHAIN and ev.kinds.of(subscript) == NUMBER:
        half = len(options) // 2
        below = build.relation("lt", subscript, build.const(first + half))
        lower, upper = options[:half], options[half:]
        return chosen(
            below, _among(ev, subscript, lower, first), _among(ev, subscript, upper, first + half)
        )
    result = options[-1]
    for k in reversed(range(len(options) - 1)):
        result = chosen(selects(ev, subscript, first + k), options[k], result)
    return result


def value_of(ev: Context, node: Any) -> Value:
    kind = type(node)
    if kind is Leaf:
        return ev.constants.value(node)
    if kind is Component:
        if node.value is not None:
            return cast(Value, node.value)
        elements = opened(ev, node)
        found = value_of(ev, elements)
        if type(elements) is Array or found is getattr(elements, "folded", None):
            node.value = found
        return found
    if kind is Array:
        if not node.items or isinstance(node.items[0], Expr | Record | Unshaped):
            return cast(Value, node)
        ev.spend(len(node.items))
        result: Value = stacked([value_of(ev, item) for item in node.items], node.shape)
        return result
    if kind is Instance:
        present = [each for each in node.members if lay_out(ev, each).elements is not None]
        fields = {each.declaration.name: value_of(ev, each) for each in present}
        return Record(node.scope.cls.name, fields, node.scope.cls)
    if kind is Group:
        inner = node.node()
        if inner is not node:
            return value_of(ev, inner)
        return Record(node.name, {name: value_of(ev, each) for name, each in node.fields.items()})
    if kind is Class:
        return Function(node, {}) if node.definition.kind == "function" else _all_values(ev, node)
    return cast(Value, node)


def _all_values(ev: Context, cls: Class) -> Value:
    """An enumeration or Boolean, as the range of a loop or as a dimension."""
    kind = type_of(cls)
    if kind.enumeration:
        items = literals_of(ev, kind.enumeration)
        return Array((len(items),), items)
    if kind.primitive == "Boolean":
        return Array((2,), [build.FALSE, build.TRUE])
    raise mistyped(f"{cls.name} is a {cls.definition.kind}, not a value")
