"""Connection sets: potentials are equal, and flows sum to zero."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from modelc.grammar.errors import code_of, misshapen, mistyped
from modelc.grammar.evaluation import references
from modelc.grammar.evaluation.values import Array, describe_shape, items_of, shape_of
from modelc.grammar.instantiation.components import Leaf, lay_out
from modelc.grammar.instantiation.scopes import Component, Instance
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.model import Assertion, Equation

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Env, Evaluator

End = tuple[Leaf, bool]
"""A variable, and whether it is a flow seen from the class that declares its connector."""


class Connections:
    def __init__(self, ev: Evaluator) -> None:
        self._ev = ev
        self._parent: dict[End, End] = {}
        self._flows: dict[End, Span] = {}
        self._equalities: list[Equation] = []

    def connect(self, call: s.Call, env: Env) -> None:
        ev = self._ev
        sides = [each for each in call.arguments if isinstance(each, s.Reference)]
        if len(sides) != 2 or len(call.arguments) != 2 or call.named:
            raise mistyped("connect takes two connectors")
        try:
            a, b = (references.opened(ev, references.resolve(ev, each, env)) for each in sides)
        except InputError as failure:
            if code_of(failure) == "absent-component":
                return
            raise
        for side, node in zip(sides, (a, b), strict=True):
            if not all(map(_is_connector, items_of(node))):
                raise mistyped(f"{side.text} is not a connector", side.span)
        outside = [self._is_outside(each, env) for each in sides]
        for x, y in self._pairs(a, b):
            self._join(x, y, outside, call.span)

    def _is_outside(self, side: s.Reference, env: Env) -> bool:
        first = references.first_node(side.parts[0][0], env)
        return isinstance(first, Component) and lay_out(self._ev, first).type.connector

    def _pairs(self, a: Any, b: Any) -> Iterator[tuple[Leaf, Leaf]]:
        if shape_of(a) != shape_of(b):
            sizes = " to ".join(describe_shape(shape_of(each)) for each in (a, b))
            raise misshapen(f"cannot connect {sizes}")
        if isinstance(a, Array):
            for x, y in zip(a.items, b.items, strict=True):
                yield from self._pairs(x, y)
        elif isinstance(a, Leaf) and isinstance(b, Leaf):
            yield a, b
        else:
            left, right = self._members(a), self._members(b)
            if left.keys() != right.keys() or isinstance(a, Leaf) or isinstance(b, Leaf):
                names = [
                    each.name if isinstance(each, Leaf) else each.prefix[:-1] for each in (a, b)
                ]
                raise mistyped(f"the connectors {' and '.join(names)} have different members")
            for name, each in left.items():
                yield from self._pairs(each, right[name])

    def _members(self, node: Leaf | Instance) -> dict[str, Any]:
        members = node.members if isinstance(node, Instance) else []
        found = {each.declaration.name: lay_out(self._ev, each).elements for each in members}
        return {name: elements for name, elements in found.items() if elements is not None}

    def _join(self, x: Leaf, y: Leaf, outside: list[bool], span: Span) -> None:
        ev, flow = self._ev, is_flow(x)
        if flow != is_flow(y):
            raise mistyped(f"only one of {x.name} and {y.name} is a flow variable")
        ev.kinds.match(x.symbol, y.symbol)
        if (x.variability == "variable") != (y.variability == "variable"):
            raise mistyped(f"only one of {x.name} and {y.name} is a parameter or a constant")
        if x.variability != "variable":
            equal = build.relation("eq", ev.constants.value(x), ev.constants.value(y))
            ev.require(Assertion(equal, f"connected {x.name} and {y.name} must be equal", span))
            return
        ends = (x, flow and outside[0]), (y, flow and outside[1])
        first, second = self._root(ends[0]), self._root(ends[1])
        if flow:
            for end in ends:
                self._flows.setdefault(end, span)
        if first != second:
            self._parent[second] = first
            if not flow:
                self._equalities.append(Equation(x.symbol, y.symbol, span))

    def _root(self, end: End) -> End:
        parent = self._parent
        while (above := parent.get(end)) is not None:
            parent[end] = parent.get(above, above)
            end = parent[end]
        return end

    def equations(self, leaves: Iterable[Leaf]) -> list[Equation]:
        sums: dict[End, list[End]] = {}
        for end in self._flows:
            sums.setdefault(self._root(end), []).append(end)
        found = list(self._equalities)
        for ends in sums.values():
            terms = (build.neg(leaf.symbol) if outside else leaf.symbol for leaf, outside in ends)
            found.append(Equation(build.total(terms), build.ZERO, self._flows[ends[0]]))
        for leaf in leaves:
            if is_flow(leaf) and leaf.layout.in_connector and (leaf, False) not in self._flows:
                owner = leaf.component.scope.instance.owner
                span = owner.declaration.span if owner else leaf.span
                found.append(Equation(leaf.symbol, build.ZERO, span))
        return found


def is_flow(leaf: Leaf) -> bool:
    return "flow" in leaf.layout.prefixes and leaf.variability == "variable"


def _is_connector(node: object) -> bool:
    if isinstance(node, Instance):
        return bool(node.owner and node.owner.layout and node.owner.layout.in_connector)
    return isinstance(node, Leaf) and node.layout.in_connector
