"""Finds the `inner` element that an `outer` one stands for."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from modelc.grammar.errors import mistyped
from modelc.grammar.instantiation.modifiers import NO_MODIFIER
from modelc.ir.diagnostics import InputError

if TYPE_CHECKING:
    from modelc.grammar.instantiation.scopes import Class, Component, Instance


def inner_of(element: Component | Class, instance: Instance) -> Component | Class:
    """The nearest one in the instances around `instance`, which holds the outer element."""
    name, model = element.element.name, instance
    around = instance.enclosing
    while around:
        found = around.scope.declared(name)
        if found and "inner" in found.element.prefixes:
            if type(found) is not type(element):
                message = f"only one of the inner and the outer {name} is a class"
                raise mistyped(message, element.element.span)
            return found
        model = model if around.static else around
        around = around.enclosing
    return element.default_inner(model)


def added_inner(outer: Component, model: Instance) -> Component:
    """The model gets a component of the outer one's class, with no modifiers."""
    declaration, name = outer.declaration, outer.declaration.name
    own = model.scope.declared(name)
    if own and "outer" not in own.element.prefixes:
        message = f"no `inner {name}` is declared, and none can be added: the model uses the name"
        raise InputError.at(declaration.span, "missing-inner", message)
    if own and "inner" in own.element.prefixes:
        return model.components[name]
    if name not in model.added:
        prefixes = declaration.prefixes - {"inner", "outer"}
        plain = replace(declaration, prefixes=prefixes, modification=None, condition=None)
        model.add(replace(outer, declaration=plain, scope=model.scope, outer=NO_MODIFIER))
    found = model.added[name]
    if found.type_class.definition is not outer.type_class.definition:
        message = f"no `inner {name}` is declared, and the outer ones differ in their class"
        raise InputError.at(declaration.span, "missing-inner", message)
    return found
