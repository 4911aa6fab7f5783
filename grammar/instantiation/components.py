"""Lays a component out: its type, its size, and the scalars or instances that it consists of."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

from modelc.grammar import limits
from modelc.grammar.errors import misshapen, mistyped, placed, unknown, unsupported
from modelc.grammar.evaluation.values import (
    Array,
    Index,
    Shape,
    index_text,
    indices,
    shaped,
    size_of,
)
from modelc.grammar.instantiation.modifiers import NO_MODIFIER, Modifier, merge
from modelc.grammar.instantiation.scopes import PREDEFINED, Class, Component, Instance, Scope
from modelc.grammar.syntax import tree as syntax
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr
from modelc.ir.model import Enumeration

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator

Primitive = Literal["Real", "Integer", "Boolean", "String", "enumeration"]
_PRIMITIVES: dict[str, Primitive] = {
    "Real": "Real",
    "Integer": "Integer",
    "Boolean": "Boolean",
    "String": "String",
}
_COMMON = ("quantity", "start", "fixed", "free", "initialGuess")
_ATTRIBUTES = {
    "Real": (*_COMMON, "unit", "displayUnit", "min", "max", "nominal", "unbounded", "stateSelect"),
    "Integer": (*_COMMON, "min", "max"),
    "enumeration": (*_COMMON, "min", "max"),
    "Boolean": _COMMON,
    "String": _COMMON,
}
_INHERITED = frozenset({"constant", "parameter", "discrete", "input", "output", "flow", "stream"})
_NOT_COMPONENTS = ("package", "function", "operator", "optimization")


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
                    prefixes=base.prefixes | (definition.prefixes & _INHERITED),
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


def lay_out(ev: Evaluator, component: Component) -> Layout:
    if component.layout is not None:
        return component.layout
    span = component.declaration.span
    if component.sizes is not None:
        message = f"the size or condition of {component.name.lstrip('.')} depends on itself"
        raise InputError.at(span, "cyclic-parameter", message)
    component.sizes = []
    try:
        component.layout = _lay_out(ev, component, component.sizes)
    except InputError as failure:
        raise placed(failure, span) from None
    finally:
        component.sizes = None
    return component.layout


def is_present(ev: Evaluator, component: Component) -> bool:
    condition = component.declaration.condition
    test = ev.condition(condition, ev.env(component.scope)) if condition else build.TRUE
    return bool(ev.constants.required(test, "the condition of a component").number)


def _lay_out(ev: Evaluator, component: Component, sizes: list[int]) -> Layout:
    instance = component.scope.instance
    if component.declaration.condition and not is_present(ev, component):
        return Layout(Type(PREDEFINED["Real"]), frozenset(), False)
    kind = declared_type(component)
    outer = instance.owner.layout if instance.owner else None
    connects = kind.connector or (outer is not None and outer.in_connector)
    layout = Layout(kind, _prefixes(component, kind, outer), connects)
    change = ev.overrides.applied(component.name, component.modifier(), layout)
    for node, scope in dimensions(component, kind):
        open_size = is_open(node)
        sizes.append(
            _bound_size(ev, change, len(sizes)) if open_size else ev.size(node, ev.env(scope))
        )
    shape = tuple(sizes)
    count = size_of(shape) if shape else 1
    ev.components += count
    limits.check(max(ev.components, count * instance.copies), limits.COMPONENTS, "components")
    if instance.depth > limits.DEEP_LEVEL:
        ev.deep_components += count
        what = f"components below level {limits.DEEP_LEVEL}"
        limits.check(ev.deep_components, limits.DEEP_COMPONENTS, what)
    if kind.enumeration:
        ev.kinds.enumerations[kind.enumeration.name] = kind.enumeration
    if kind.primitive:
        _check_attributes(change, kind)
    else:
        _check_class(component, kind)
    if kind.primitive and not shape:
        change = element_modifier(change, kind, (), ()) if kind.layers else change
        layout.elements = _leaf(ev, component.name, component, layout, change)
        return layout
    elements: list[Leaf | Instance] = []
    for index in indices(shape):
        name = component.name + index_text(index)
        own = element_modifier(change, kind, index, shape)
        if shape:
            own = ev.overrides.applied(name, own, layout)
        if kind.primitive:
            elements.append(_leaf(ev, name, component, layout, own))
        else:
            element = Instance(kind.cls, own, f"{name}.", component, instance.static)
            element.copies = count * instance.copies
            elements.append(element)
    layout.elements = shaped(shape, elements)
    return layout


def _prefixes(component: Component, kind: Type, outer: Layout | None) -> frozenset[str]:
    declaration = component.declaration
    found = declaration.prefixes | kind.prefixes if kind.prefixes else declaration.prefixes
    if outer is None:
        shown = not declaration.protected and not component.scope.instance.static
    else:
        found |= outer.prefixes & (_INHERITED | {"evaluate", "final", "optional"})
        shown = "public" in outer.prefixes
    structured = not kind.primitive
    if shown and ("input" in found or (structured and kind.connector)):
        found |= {"public"}
    if declaration.annotation and declaration.annotation.is_true("Evaluate"):
        found |= {"evaluate"}
    if kind.expandable:
        found = found - {"public"} | {"optional"}
    return found


def _bound_size(ev: Evaluator, change: Modifier, axis: int) -> int:
    """The size that `:` stands for."""
    start = change.members.get("start", NO_MODIFIER)
    binding = change.binding or start.binding
    value = ev.bound(binding) if binding else None
    if isinstance(value, Array) and (axis < len(value.shape) or not value.items):
        return value.shape[axis] if axis < len(value.shape) else 0
    raise misshapen("a size of `:` needs an array value to take the size from")


def _check_attributes(change: Modifier, kind: Type) -> None:
    allowed = _ATTRIBUTES[kind.primitive or "Real"]
    for each in (change, *[layer.change for layer in kind.layers]):
        for name, member in each.members.items():
            if name not in allowed:
                message = f"{kind.primitive} has no attribute {name}"
                raise unknown(member.span, message, name, allowed)
            if member.members:
                raise mistyped(f"the attribute {name} takes a value: {name} = ...", member.span)


def _check_class(component: Component, kind: Type) -> None:
    definition, span = kind.cls.definition, component.declaration.type_span
    if definition.kind in _NOT_COMPONENTS:
        raise mistyped(f"the {definition.kind} {kind.cls.name} cannot be a component", span)
    if "partial" in definition.prefixes:
        raise mistyped(f"{kind.cls.name} is partial, so it can only be extended", span)
    check_depth(component.scope.instance, kind.cls, span)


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


def _leaf(ev: Evaluator, name: str, component: Component, layout: Layout, change: Modifier) -> Leaf:
    if "final" in layout.prefixes and not change.final:
        change = replace(change, final=True)
    while component.scope.instance.static and build.symbol(name) in ev.leaves:
        name = f".{name}"  # two base classes each have a package of this name
    leaf = Leaf(name, build.symbol(name), component, layout, change, "variable")
    if "constant" in layout.prefixes:
        leaf.variability = "constant"
    elif "parameter" in layout.prefixes:
        leaf.variability = "constant" if component.scope.instance.static else "parameter"
    leaf.discrete = "discrete" in layout.prefixes
    if name == "time":
        raise InputError.at(leaf.span, "duplicate-name", "time is built in and cannot be declared")
    if ev.leaves.setdefault(leaf.symbol, leaf) is not leaf:
        raise InputError.at(leaf.span, "duplicate-name", f"two variables have the flat name {name}")
    if layout.type.primitive not in ("Real", "Integer"):
        ev.kinds.declare(leaf.symbol, layout.type.primitive, layout.type.enumeration)
    return leaf


def holds_reals(component: Component) -> bool:
    kind = declared_type(component)
    if kind.primitive or kind.cls.definition.kind != "record":
        return kind.primitive == "Real" and kind.cls.parent is None
    return any(map(holds_reals, kind.cls.scope.instance.members))
