"""Looks a name up among the imports of a class."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelc.grammar.syntax import tree as s
from modelc.ir.diagnostics import InputError

if TYPE_CHECKING:
    from modelc.grammar.instantiation.scopes import Class, Component, Scope


def imported(scope: Scope, name: str) -> Component | Class | None:
    """An import by name wins over a wildcard. Two of a kind must give the same thing."""
    clauses = scope.definition.imports
    named = [each for each in clauses if each.names and name in each.names]
    found: dict[Component | Class, s.Import] = {}
    for clause in named or [each for each in clauses if each.names is None]:
        try:
            package = scope.root.descend(clause.package, clause.span)
        except InputError:
            if named:
                raise
            continue  # it matters only if the name is found nowhere else
        target = clause.names[name] if clause.names else name
        if element := package.member(target) or _literal(package, target, clause):
            found.setdefault(element, clause)
        elif named:
            raise package.missing(target, clause.span)
    if len(found) > 1:
        first, second, *_ = found.values()
        sources = " and from ".join(".".join(each.package) or "the top" for each in (first, second))
        message = f"{name} is ambiguous: it is imported from {sources}"
        raise InputError.at(second.span, "duplicate-name", message)
    return next(iter(found), None)


def _literal(enumeration: Scope, name: str, clause: s.Import) -> Component | None:
    """A literal of an enumeration, as a constant of that type."""
    if enumeration.definition.kind != "type" or not any(
        name in (each.definition.literals or ()) for each in enumeration.instance.scopes
    ):
        return None
    path = ["", *clause.package]
    value = s.Reference(clause.span, [(part, None) for part in (*path, name)])
    declaration = s.Declaration(clause.span, name, [], s.Modification([], value))
    declaration.prefixes, declaration.type = frozenset({"constant"}), path
    return enumeration.component(declaration)
