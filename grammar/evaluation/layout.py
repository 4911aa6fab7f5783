"""Lays a component out: its size, and the scalars or instances that it consists of."""

from __future__ import annotations

from dataclasses import replace

from modelc.grammar import limits
from modelc.grammar.errors import misshapen, mistyped, placed, unknown
from modelc.grammar.evaluation.context import Context
from modelc.grammar.instantiation.components import (
    INHERITED,
    Layout,
    Leaf,
    Type,
    check_depth,
    declared_type,
    dimensions,
    element_modifier,
    is_open,
)
from modelc.grammar.instantiation.modifiers import NO_MODIFIER, Modifier
from modelc.grammar.instantiation.scopes import PREDEFINED, Component, Instance
from modelc.grammar.instantiation.shapes import (
    Array,
    index_text,
    indices,
    shaped,
    size_of,
)
from modelc.ir import build
from modelc.ir.diagnostics import InputError

_COMMON = ("quantity", "start", "fixed", "free", "initialGuess")
_ATTRIBUTES = {
    "Real": (*_COMMON, "unit", "displayUnit", "min", "max", "nominal", "unbounded", "stateSelect"),
    "Integer": (*_COMMON, "min", "max"),
    "enumeration": (*_COMMON, "min", "max"),
    "Boolean": _COMMON,
    "String": _COMMON,
}
_NOT_COMPONENTS = ("package", "function", "operator", "optimization")


def lay_out(ev: Context, component: Component) -> Layout:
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


def is_present(ev: Context, component: Component) -> bool:
    condition = component.declaration.condition
    test = ev.condition(condition, ev.env(component.scope)) if condition else build.TRUE
    return bool(ev.constants.required(test, "the condition of a component").number)


def _lay_out(ev: Context, component: Component, sizes: list[int]) -> Layout:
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
        found |= outer.prefixes & (INHERITED | {"evaluate", "final", "optional"})
        shown = "public" in outer.prefixes
    structured = not kind.primitive
    if shown and ("input" in found or "output" in found or (structured and kind.connector)):
        found |= {"public"}
    if declaration.annotation and declaration.annotation.is_true("Evaluate"):
        found |= {"evaluate"}
    if kind.expandable:
        found = found - {"public"} | {"optional"}
    return found


def _bound_size(ev: Context, change: Modifier, axis: int) -> int:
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


def _leaf(ev: Context, name: str, component: Component, layout: Layout, change: Modifier) -> Leaf:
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
