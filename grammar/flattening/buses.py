"""Expandable connectors: each gets the members that connections to it, or to its peers, name."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from modelc.grammar.errors import code_of, misshapen, mistyped, placed
from modelc.grammar.evaluation import references
from modelc.grammar.evaluation.context import Env
from modelc.grammar.evaluation.layout import lay_out
from modelc.grammar.flattening.sets import Sets
from modelc.grammar.instantiation.components import (
    Layer,
    Leaf,
    Type,
    declared_type,
    dimensions,
    is_open,
)
from modelc.grammar.instantiation.modifiers import NO_MODIFIER, Modifier
from modelc.grammar.instantiation.scopes import NOWHERE, Class, Component, Instance
from modelc.grammar.instantiation.shapes import Shape, items_of, shape_of
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator


class Connect(NamedTuple):
    sides: tuple[s.Reference, s.Reference]
    env: Env
    span: Span


class _Gap(NamedTuple):
    """A side that names a member which its bus does not have yet."""

    bus: Instance
    parts: list[s.Part]


class _Member(NamedTuple):
    type: Type
    shape: Shape
    span: Span


def is_bus(node: object) -> bool:
    return isinstance(node, Instance) and "expandable" in node.scope.definition.prefixes


def both_sides(connect: Connect, resolve: Callable[[s.Reference, Env], Any]) -> list[Any] | None:
    """None if a side is a component whose condition is false: the other need not exist then."""
    found, faults = [], []
    for side in connect.sides:
        try:
            found.append(resolve(side, connect.env))
        except InputError as failure:
            if code_of(failure) == "absent-component":
                return None
            if code_of(failure) != "subscript":
                raise placed(failure, connect.span) from None
            faults.append(failure)
    if faults:
        raise placed(faults[0], connect.span)
    return found


def expand(ev: Evaluator, connects: list[Connect]) -> list[Instance]:
    """Adds the members, and returns the buses that have peers or new members."""
    return _Expansion(ev).run(connects)


class _Expansion:
    def __init__(self, ev: Evaluator) -> None:
        self._ev = ev
        self._peers = Sets[Instance]()

    def run(self, pending: list[Connect]) -> list[Instance]:
        while pending:
            gaps = [(each, sides) for each in pending if (sides := self._sides(each))]
            pending = [each for each, _ in gaps]
            if self._share():
                continue
            wanted = [found for each, sides in gaps if (found := self._wanted(each, *sides))]
            # Inner buses come first: only then is it known which signals belong together.
            wanted = [each for each in wanted if each[2].type.expandable] or wanted
            if pending and not wanted:
                message = "neither side of this connection is declared, so it has no type"
                raise mistyped(message, pending[0].span)
            self._add(wanted)
        while self._share():
            pass
        return [bus for group in self._peers.groups() for bus in group]

    def _sides(self, connect: Connect) -> list[Any] | None:
        """None once both exist."""
        sides = both_sides(connect, self._side)
        if sides is None or any(isinstance(each, _Gap) for each in sides):
            return sides
        self._unite(*sides)
        return None

    def _unite(self, a: Any, b: Any) -> bool:
        pairs = zip(items_of(a), items_of(b), strict=False)
        return sum(self._peers.join(x, y) for x, y in pairs if is_bus(x) and is_bus(y)) > 0

    def _side(self, side: s.Reference, env: Env) -> Any:
        ev = self._ev
        for k in range(1, len(side.parts)):
            head = s.Reference(side.span, side.parts[:k])
            node = references.opened(ev, references.resolve(ev, head, env))
            if is_bus(node) and side.parts[k][0] not in _members(node):
                return _Gap(node, side.parts[k:])
        return references.opened(ev, references.resolve(ev, side, env))

    def _wanted(self, connect: Connect, a: Any, b: Any) -> tuple[Instance, str, _Member] | None:
        gap, other = (a, b) if isinstance(a, _Gap) else (b, a)
        if isinstance(other, _Gap):
            return None
        (name, subscripts), *deeper = gap.parts
        if not deeper and not items_of(other):
            kind = Type(Class(s.Definition(NOWHERE, "", "connector"), None), connector=True)
        elif deeper:
            empty = s.Definition(NOWHERE, name, "connector", frozenset({"expandable"}))
            kind = Type(Class(empty, gap.bus.scope), connector=True)
        else:
            kind = _type_like(items_of(other)[0])
        rest = [] if deeper else list(shape_of(other))
        shape = []
        for each in subscripts or ():
            index = None if is_open(each) else self._ev.value(each, connect.env)
            sliced = rest.pop(0) if rest and (index is None or shape_of(index)) else 0
            numbers = [self._ev.constants.whole(k, "a subscript") for k in items_of(index) if k]
            shape.append(max(numbers, default=sliced))
        return gap.bus, name, _Member(kind, (*shape, *rest), connect.span)

    def _add(self, wanted: list[tuple[Instance, str, _Member]]) -> None:
        merged: dict[tuple[Instance, str], _Member] = {}
        for bus, name, member in wanted:
            self._peers.join(bus, bus)
            key = self._peers.root(bus), name
            known = merged.setdefault(key, member)
            if len(known.shape) != len(member.shape):
                raise misshapen(f"{name} is connected with different dimensions", member.span)
            merged[key] = known._replace(shape=tuple(map(max, known.shape, member.shape)))
        for (bus, name), member in merged.items():
            _declare(bus, name, member)

    def _share(self) -> bool:
        """Gives each bus the members of its peers. True if that changed anything."""
        changed = False
        for group in self._peers.groups():
            first: dict[str, Component] = {}
            for bus in group:
                first = _members(bus) | first
            for name, component in first.items():
                layout = lay_out(self._ev, component)
                elements = [each for each in items_of(layout.elements) if each]
                kind = _type_like(elements[0]) if elements else layout.type._replace(layers=())
                member = _Member(kind, shape_of(layout.elements), component.declaration.span)
                for bus in group if layout.elements is not None else ():
                    if name not in _members(bus):
                        _declare(bus, name, member)
                        changed = True
                    if kind.expandable:
                        own = lay_out(self._ev, _members(bus)[name]).elements
                        changed |= self._unite(layout.elements, own)
        return changed


def _members(bus: Instance) -> dict[str, Component]:
    return {each.declaration.name: each for each in bus.members if not awaits_size(each)}


def awaits_size(component: Component) -> bool:
    """A bus's member with a size of `:` exists only once it is connected."""
    return is_bus(component.scope.instance) and any(
        is_open(size) for size, _ in dimensions(component, declared_type(component))
    )


def _type_like(node: Leaf | Instance) -> Type:
    """The type of a connector, with the modifiers that shape it, but no direction or value."""
    if isinstance(node, Leaf):
        return node.layout.type._replace(layers=(), prefixes=frozenset(), connector=True)
    change = Modifier(members=node.scope.change.members)
    layers = (Layer([], change, node.scope),) if change.members else ()
    equality = node.owner.type.equality if node.owner and node.owner.type else None
    return Type(node.scope.cls, layers=layers, connector=True, equality=equality)


def _declare(bus: Instance, name: str, member: _Member) -> None:
    sizes: list[s.Node] = [s.Literal(member.span, build.const(each)) for each in member.shape]
    component = Component.of(s.Declaration(member.span, name, sizes), bus.scope, NO_MODIFIER)
    component.type = member.type
    bus.add(component)
