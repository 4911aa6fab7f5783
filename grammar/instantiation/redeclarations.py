"""What a component or a local class becomes under the modifiers that are aimed at it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from modelc.grammar.errors import mistyped
from modelc.grammar.instantiation.modifiers import (
    NO_MODIFIER,
    Modifier,
    Redeclared,
    merge,
    modifier,
    redeclaration,
)
from modelc.grammar.syntax.tree import Declaration

if TYPE_CHECKING:
    from modelc.grammar.instantiation.scopes import Scope

_PREFIX_GROUPS = (
    frozenset({"constant", "parameter", "discrete"}),
    frozenset({"input", "output"}),
    frozenset({"flow", "stream"}),
    frozenset({"inner", "outer"}),
)


class Replacement(NamedTuple):
    declaration: Declaration
    type_scope: Scope
    size_scope: Scope


def replacement(original: Declaration, scope: Scope, new: Redeclared) -> Replacement:
    """The new declaration, with the prefixes, sizes and condition that it does not give itself."""
    found = Replacement(original, scope, scope)
    for step in new.chain:
        old, element = found.declaration, step.element
        if not isinstance(element, Declaration):
            raise mistyped(
                f"the component {old.name} cannot be redeclared as a class", element.span
            )
        prefixes = element.prefixes - {"redeclare", "each", "final"}
        for group in _PREFIX_GROUPS:
            if prefixes.isdisjoint(group):
                prefixes |= old.prefixes & group
        sized = element if element.dimensions or element.type_dimensions else old
        declaration = replace(
            element,
            prefixes=prefixes,
            dimensions=sized.dimensions,
            type_dimensions=sized.type_dimensions,
            condition=old.condition,
            protected=old.protected,
            description=element.description or old.description,
            annotation=element.annotation or old.annotation,
        )
        size_scope = step.scope if sized is element else found.size_scope
        found = Replacement(declaration, step.scope, size_scope)
    if "final" in original.prefixes:
        raise mistyped(f"{original.name} is final and cannot be redeclared", new.element.span)
    return found


def redeclared_elements(scope: Scope) -> Modifier:
    """A class's elements with the prefix `redeclare`, as a modifier of its base classes."""
    definition = scope.definition
    found = {
        e.name: redeclaration(e, scope) for e in definition.elements if "redeclare" in e.prefixes
    }
    return Modifier(definition.span, None, found) if found else NO_MODIFIER


def own_modifier(declaration: Declaration, scope: Scope) -> Modifier:
    """The modifiers of a declaration that nothing replaces."""
    own = modifier(declaration.modification, scope, declaration.span)
    if declaration.constraint:
        fallback = modifier(declaration.constraint.modification, scope, declaration.span)
        own = merge(own, fallback, declaration.name)
    return replace(own, final=True) if "final" in declaration.prefixes else own
