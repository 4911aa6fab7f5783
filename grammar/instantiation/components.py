"""The type of a component, and what it consists of once it is laid out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from modelc.grammar import limits
from modelc.grammar.errors import unsupported
from modelc.grammar.instantiation.modifiers import Modifier, merge
from modelc.grammar.instantiation.scopes import Class, Component, Instance, Scope
from modelc.grammar.instantiation.shapes import (
    Array,
    Index,
    Shape,
)
from modelc.grammar.syntax import tree as syntax
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr
from modelc.ir.model import Enumeration

Primitive = Literal["Real", "Integer", "Boolean", "String", "enumeration"]
_PRIMITIVES: dict[str, Primitive] = {
    "Real": "Real",
    "Integer": "Integer",
    "Boolean": "Boolean",
    "String": "String",
}
INHERITED = frozenset({"constant", "parameter", "discrete", "input", "output", "flow", "stream"})


class Layer(NamedTuple):
    """What one short class definition adds."""

    dimensions: list[syntax.Node]
    change: Modifier
    scope: Scope


class Type(NamedTuple):
    """A class, with its chain of short definitions followed to the end."""

    cls: Class
    primitive: Primitive | None = None
    enumeration: Enumeration | None = None
    layers: tuple[Layer, ...] = ()
    prefixes: frozenset[str] = frozenset()
    connector: bool = False
    equality: Class | None = None
    """The function `equalityConstraint` of an overdetermined type or record."""

    @property
    def expandable(self) -> bool:
        return "expandable" in self.cls.definition.prefixes


@dataclass(slots=True, eq=False)
class Layout:
    type: Type
    prefixes: frozenset[str]
    """With those of the type and of the enclosing components, and three of ours: `evaluate`,
    `optional` within an expandable connector, and `public` on what the root model shows."""
    in_connector: bool
    elements: Array | Leaf | Instance | None = None
    """None if the component's condition is false."""


@dataclass(slots=True, eq=False)
class Leaf:
    """One scalar variable."""

    name: str
    symbol: Expr
    component: Component
    layout: Layout
    change: Modifier
    variability: Literal["constant", "parameter", "variable"]
    folded: Expr | None = None
    """Its value, once it is known to be a constant or a structural parameter."""
    discrete: bool = False

    @property
    def span(self) -> Span:
        return self.component.declaration.span


def type_of(cls: Class, seen: tuple[Class, ...] = ()) -> Type:
    if cls.type is None:
        if cls in seen:
            message = f"{cls.name} is defined by itself"
            raise InputError.at(cls.definition.span, "recursive-class", message)
        limits.check(len(seen), limits.CLASS_DEPTH, "levels of base classes", cls.definition.span)
        cls.type = _find_type(cls, (*seen, cls))
    return cls.type


def _find_type(cls: Class, seen: tuple[Class, ...]) -> Type:
    definition = cls.definition
    if definition.fault:
        raise InputError.at(*definition.fault)
    connector = definition.kind == "connector"
    if definition.literals is not None:
        if not definition.literals:
            raise unsupported(definition.span, "an enumeration without literals")
        return Type(cls, "enumeration", Enumeration(cls.name, definition.literals))
    if cls.parent is None:
        return Type(cls, _PRIMITIVES[definition.name])
    if any(clause.name == ["ExternalObject"] for clause in definition.bases):
        return Type(cls, "Real")  # a handle, which only opaque functions take
    if definition.short or (definition.kind in ("type", "connector") and not definition.components):
        home = cls.parent if definition.short else cls.scope
        for clause in definition.bases:
            parent, change = cls.base(clause, home)
            base = type_of(parent, seen)
            if definition.short or base.primitive:
                change = merge(cls.change, change, definition.name)
                return base._replace(
                    layers=(Layer(definition.dimensions, change, home), *base.layers),
                    prefixes=base.prefixes | (definition.prefixes & INHERITED),
                    connector=connector or base.connector,
                    equality=base.equality if definition.short else _equality(cls),
                )
    equality = _equality(cls) if definition.kind in ("record", "connector") else None
    return Type(cls, connector=connector, equality=equality)


def _equality(cls: Class) -> Class | None:
    found = cls.scope.member("equalityConstraint", classes_only=True)
    return found if isinstance(found, Class) else None


def declared_type(component: Component) -> Type:
    if component.type is None:
        literals = component.declaration.type
        if not isinstance(literals, tuple):
            component.type = type_of(component.type_class)
        elif literals:
            enumeration = Enumeration(f"enumeration({', '.join(literals)})", literals)
            component.type = Type(component.type_class, "enumeration", enumeration)
        else:
            raise unsupported(component.declaration.span, "an enumeration without literals")
    return component.type


def has_prefix(component: Component, word: str) -> bool:
    """On its declaration, or on its type."""
    return word in component.declaration.prefixes or word in declared_type(component).prefixes


def dimensions(component: Component, kind: Type) -> list[tuple[syntax.Node, Scope]]:
    declaration = component.declaration
    own = declaration.dimensions + declaration.type_dimensions
    found = [(node, component.size_scope) for node in own] if own else []
    for layer in kind.layers:
        found += [(node, layer.scope) for node in layer.dimensions]
    return found


def is_open(dimension: syntax.Node) -> bool:
    return isinstance(dimension, syntax.Mark) and dimension.word == ":"


def element_modifier(change: Modifier, kind: Type, index: Index, shape: Shape) -> Modifier:
    """The modifier of one element, with those of its type."""
    if shape:
        change = change.element(index, shape)
    rank = sum(len(layer.dimensions) for layer in kind.layers) if shape else 0
    for layer in kind.layers:
        inner = layer.change.element(index[-rank:], shape[-rank:]) if rank else layer.change
        change = merge(change, inner, kind.cls.name)
        rank -= len(layer.dimensions)
    return change


def check_depth(instance: Instance, cls: Class, span: Span | None) -> None:
    """A class may hold itself under a condition, so only the depth tells that it never ends."""
    if instance.depth < limits.CLASS_DEPTH:
        return
    while instance.owner:
        if instance.scope.definition is cls.definition:
            raise InputError.at(span, "recursive-class", f"{cls.name} contains itself")
        instance = instance.owner.scope.instance
    limits.check(limits.CLASS_DEPTH + 1, limits.CLASS_DEPTH, "levels of components", span)


def fewest_components(cls: Class, known: dict[syntax.Definition, int]) -> int:
    """A quick lower bound on the size of an instance, to stop classes that double at each level."""
    definition = cls.definition
    if definition not in known:
        known[definition] = count = 0
        for component in cls.scope.instance.members:
            declaration = component.declaration
            if declaration.condition:
                continue
            kind = declared_type(component)
            copies = math.prod(
                int(size.value.number or 0) if isinstance(size, syntax.Literal) else 0
                for size, _ in dimensions(component, kind)
            )
            if copies:
                count += copies * (1 if kind.primitive else 1 + fewest_components(kind.cls, known))
        known[definition] = count
    return known[definition]


def holds_reals(component: Component) -> bool:
    kind = declared_type(component)
    if kind.primitive or kind.cls.definition.kind != "record":
        return kind.primitive == "Real" and kind.cls.parent is None
    return any(map(holds_reals, kind.cls.scope.instance.members))
