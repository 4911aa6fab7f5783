"""Arrays and records that an export uses but never declares, rebuilt from its flat names."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from modelc.grammar.instantiation.scopes import Component, Scope
from modelc.grammar.instantiation.shapes import Array, Index, indices, size_of
from modelc.grammar.syntax import tree as syntax
from modelc.grammar.syntax.parser import parse_expression
from modelc.ir.build import const
from modelc.ir.diagnostics import Span

_STEP = re.compile(r"([^.[\]]+)(?:\[(\d+(?:,\d+)*)\])?(?:\.|$)")
_STEPS = re.compile(r"(?:[^.[\]]++(?:\[\d+(?:,\d+)*\])?(?:\.|$))++")


@dataclass(slots=True, eq=False)
class Group:
    """Everything whose flat name starts alike."""

    name: str
    elements: dict[Index, Group] = field(default_factory=dict)
    component: Component | None = None
    unsorted: list[tuple[str, Component]] = field(default_factory=list)
    """What is not yet among the fields, by the rest of its name. Most are never asked for."""
    _fields: dict[str, Group] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, Group]:
        for rest, component in self.unsorted:
            first, _, rest = rest.partition(".")
            step, _, index = first.partition("[")
            if not (group := self._fields.get(step)):
                group = self._fields[step] = Group(f"{self.name}.{step}".lstrip("."))
            if index:
                place = tuple(map(int, index[:-1].split(",")))
                group = group.elements.setdefault(place, Group(group.name))
            if rest:
                group.unsorted.append((rest, component))
            else:
                group.component = component
        self.unsorted.clear()
        return self._fields

    def node(self) -> Group | Array | Component:
        if self.component and not self.fields:
            return self.component
        if not self.elements:
            return self
        rank = len(next(iter(self.elements)))
        shape = tuple(max(k[axis] for k in self.elements if len(k) == rank) for axis in range(rank))
        size_of(shape)
        # An element that holds no scalar at all has left no trace.
        return Array(shape, [self.elements.get(k) or Group(self.name) for k in indices(shape)])


def steps(name: str) -> list[tuple[str, Index]]:
    """`a[1].b` as its parts; nothing if the name is not of that form."""
    found = []
    end = 0
    while end < len(name):
        match = _STEP.match(name, end)
        if not match:
            return []
        found.append((match[1], tuple(map(int, match[2].split(","))) if match[2] else ()))
        end = match.end()
    return found


def split(parts: list[syntax.Part], span: Span) -> list[syntax.Part]:
    """A reference with each quoted name taken apart."""
    found: list[syntax.Part] = []
    for name, subscripts in parts:
        plain = steps(name)
        # OpenModelica also quotes whole references, as in 'a.b[\'i\'].c'.
        inner = parse_expression(name, span) if "[" in name and not plain else None
        if isinstance(inner, syntax.Reference):
            found += inner.parts
        else:
            for step, index in plain or [(name, ())]:
                found.append((step, [syntax.Literal(span, const(k)) for k in index] or None))
        if subscripts:
            found.append(("", subscripts))  # of the whole, not of the last part
    return found


def grouped(scopes: list[Scope]) -> Group:
    named = [
        (name, scope.component(declaration))
        for scope in scopes
        for name, declaration in scope.definition.components.items()
        if _STEPS.fullmatch(name)
    ]
    return Group("", unsorted=named)
