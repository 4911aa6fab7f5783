"""Connection sets: potentials are equal, and flows sum to zero."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from modelc.grammar.errors import code_of, misshapen, mistyped, placed
from modelc.grammar.evaluation import references
from modelc.grammar.evaluation.context import Env
from modelc.grammar.evaluation.frames import inputs_of
from modelc.grammar.evaluation.layout import lay_out
from modelc.grammar.evaluation.values import Value, mapped, scalars
from modelc.grammar.flattening.buses import Connect, awaits_size, both_sides
from modelc.grammar.flattening.connection_graph import ConnectionGraph, Edge, Node, name_of
from modelc.grammar.flattening.sets import Sets
from modelc.grammar.flattening.streams import End, Streams
from modelc.grammar.instantiation.components import Layout, Leaf, declared_type, dimensions
from modelc.grammar.instantiation.scopes import Class, Component, Instance
from modelc.grammar.instantiation.shapes import (
    Array,
    describe_shape,
    indices,
    items_of,
    shape_of,
    shaped,
    sliced,
)
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion, Equation

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator


class Connections:
    """`note` takes each statement, `close` forms the sets, and only then are there equations."""

    def __init__(self, ev: Evaluator) -> None:
        self._ev = ev
        self.connects: list[Connect] = []
        self.graph = ConnectionGraph()
        self._potentials = Sets[Node]()
        self._overdetermined_sets = Sets[Node]()
        self._flows = Sets[End]()
        self._flow_spans: dict[End, Span] = {}
        self.streams = Streams(ev)
        self.counts = Counter[Node]()
        self._equalities: list[Equation] = []
        self._closures: list[Edge] = []
        self._wholes: dict[Node, Array] = {}
        self._optional = Sets[Leaf]()
        """The members of buses, with what they are connected to."""

    def note(self, name: str, call: s.Call, env: Env) -> None:
        if name == "connect":
            sides = [each for each in call.arguments if isinstance(each, s.Reference)]
            if len(sides) != 2 or len(call.arguments) != 2 or call.named:
                raise mistyped("connect takes two connectors")
            env = replace(env, names=dict(env.names))
            self.connects.append(Connect((sides[0], sides[1]), env, call.span))
            return
        arguments, priority = [*call.arguments, *call.named.values()], 0
        if name == "Connections.potentialRoot" and len(arguments) == 2:
            priority = self._ev.constants.whole(self._ev.scalar(arguments.pop(), env), "a priority")
        if len(arguments) != 1 + (name == "Connections.branch"):
            raise mistyped(f"these are not the arguments that {name} takes")
        try:
            nodes = [items_of(self._overdetermined(each, env)) for each in arguments]
        except InputError as failure:
            if code_of(failure) == "absent-component":
                return
            raise
        graph = self.graph
        if name == "Connections.branch":
            if len(nodes[0]) != len(nodes[1]):
                raise misshapen(f"the arguments of {name} differ in size")
            graph.branches += [Edge(a, b, call.span) for a, b in zip(*nodes, strict=True)]
        elif name == "Connections.root":
            graph.definite |= dict.fromkeys(nodes[0], call.span)
        else:
            for node in nodes[0]:
                graph.potential[node] = min(priority, graph.potential.get(node, priority))

    def _node(self, node: s.Node, env: Env) -> Any:
        if not isinstance(node, s.Reference):
            raise mistyped("expected a connector, or a part of one", node.span)
        return references.opened(self._ev, references.resolve(self._ev, node, env))

    def _overdetermined(self, node: s.Node, env: Env) -> Any:
        found = self._node(node, env)
        if not all(map(equality_of, items_of(found))):
            raise mistyped("expected a type or record with an equalityConstraint", node.span)
        return self.as_nodes(found)

    def as_nodes(self, found: Any) -> Any:
        """An array that `equalityConstraint` takes whole is one node: its first element."""
        function = equality_of(found.items[0]) if isinstance(found, Array) and found.items else None
        inputs = inputs_of(function) if function else []
        rank = len(dimensions(inputs[0], declared_type(inputs[0]))) if inputs else 0
        if not 0 < rank <= len(shape_of(found)):
            return found
        outer = found.shape[:-rank]
        wholes = [sliced(found, index) for index in indices(outer)]
        self._wholes |= {whole.items[0]: whole for whole in wholes}
        return shaped(outer, [whole.items[0] for whole in wholes])

    def whole(self, node: Node) -> Any:
        return self._wholes.get(node, node)

    def close(self) -> None:
        for connect in self.connects:
            try:
                self._connect(connect)
            except InputError as failure:
                raise placed(failure, connect.span) from None
        kept, self._closures = self.graph.cut()
        for a, b, span in kept:
            for x, y in zip(items_of(self.whole(a)), items_of(self.whole(b)), strict=True):
                self._join_parts(x, y, [False, False], span)
        self._ev.connection_operator = self._operator

    def _connect(self, connect: Connect) -> None:
        sides, env, span = connect
        if (found := both_sides(connect, self._node)) is None:
            return
        a, b = found
        for side, node in zip(sides, (a, b), strict=True):
            if not all(
                (layout := _layout(each)) and layout.in_connector for each in items_of(node)
            ):
                raise mistyped(f"{side.text} is not a connector", side.span)
        self._join(a, b, [self._is_outside(each, env) for each in sides], span)

    def _is_outside(self, side: s.Reference, env: Env) -> bool:
        first = references.first_node(side.parts[0][0], env)
        return isinstance(first, Component) and lay_out(self._ev, first).type.connector

    def _join(self, a: Any, b: Any, outside: list[bool], span: Span) -> None:
        if shape_of(a) != shape_of(b):
            sizes = " to ".join(describe_shape(shape_of(each)) for each in (a, b))
            raise misshapen(f"cannot connect {sizes}")
        if isinstance(a, Array) and all(map(equality_of, (*a.items[:1], *b.items[:1]))):
            a, b = self.as_nodes(a), self.as_nodes(b)
        if isinstance(a, Array):
            for x, y in zip(a.items, b.items, strict=True):
                self._join(x, y, outside, span)
            return
        self.counts.update((a, b))
        if not (equality_of(a) and equality_of(b)):
            self._join_parts(a, b, outside, span)
        elif self._overdetermined_sets.join(a, b):
            self.graph.connections.append(Edge(a, b, span))

    def _join_parts(self, a: Node, b: Node, outside: list[bool], span: Span) -> None:
        if isinstance(a, Leaf) and isinstance(b, Leaf):
            self._join_leaves(a, b, outside, span)
            return
        left, right = self._members(a), self._members(b)
        if left.keys() != right.keys() or isinstance(a, Leaf) or isinstance(b, Leaf):
            raise mistyped(f"the connectors {name_of(a)} and {name_of(b)} have different members")
        for name, each in left.items():
            self._join(each, right[name], outside, span)

    def _members(self, node: Node) -> dict[str, Any]:
        members = (
            [m for m in node.members if not awaits_size(m)] if isinstance(node, Instance) else []
        )
        found = {each.declaration.name: lay_out(self._ev, each).elements for each in members}
        return {name: elements for name, elements in found.items() if elements is not None}

    def _join_leaves(self, x: Leaf, y: Leaf, outside: list[bool], span: Span) -> None:
        ev = self._ev
        for word in ("flow", "stream"):
            if _is_variable(x, word) != _is_variable(y, word):
                raise mistyped(f"only one of {x.name} and {y.name} is a {word} variable")
        ev.kinds.match(x.symbol, y.symbol)
        if (x.variability == "variable") != (y.variability == "variable"):
            raise mistyped(f"only one of {x.name} and {y.name} is a parameter or a constant")
        if is_optional(x) or is_optional(y):
            self._optional.join(x, y)
        ends = (x, outside[0]), (y, outside[1])
        if x.variability != "variable":
            equal = build.relation("eq", ev.constants.value(x), ev.constants.value(y))
            ev.require(Assertion(equal, f"connected {x.name} and {y.name} must be equal", span))
        elif is_flow(x):
            self._flows.join(*ends)
            self._flow_spans.setdefault(ends[0], span)
        elif _is_variable(x, "stream"):
            self.streams.join(*ends, span)
        elif self._potentials.join(x, y):
            self._equalities.append(Equation(x.symbol, y.symbol, span))

    def _operator(self, name: str, call: s.Call, env: Env) -> Value:
        if len(call.arguments) != 1 or call.named or env.declare:
            raise mistyped(f"{name} takes one argument, and cannot be used in a function")
        argument = call.arguments[0]
        if name.endswith("Stream"):
            rule = self.streams.in_stream if name == "inStream" else self.streams.actual_stream
            return mapped(rule, self._ev.value(argument, replace(env, assigns=False)))
        if name == "cardinality":
            nodes = self._node(argument, env)
            if not all(
                (layout := _layout(each)) and layout.in_connector for each in items_of(nodes)
            ):
                raise mistyped("cardinality takes a connector")
            values = [build.const(self.counts[each]) for each in items_of(nodes)]
        else:
            nodes = self._overdetermined(argument, env)
            test = self.graph.roots.__contains__ if "isRoot" in name else self.graph.is_rooted
            values = [build.boolean(test(each)) for each in items_of(nodes)]
        result: Value = shaped(shape_of(nodes), values)
        return result

    def absent(self, leaves: Iterable[Leaf], used: Container[str]) -> set[Leaf]:
        """The variables of buses that no equation uses, and no other connector reaches."""
        found = {leaf for leaf in leaves if is_optional(leaf) and leaf.name not in used}
        for group in self._optional.groups():
            if not found.issuperset(group):
                found.difference_update(group)
        return found

    def feeds_only_inputs(self, signal: Leaf) -> bool:
        """For a bus's variable: whether it is the first of a set whose other ends are inputs."""
        group = self._signals.get(signal, [])
        ends = [each.layout.prefixes for each in group if not is_optional(each)]
        own = [each for each in group if is_optional(each)]
        first = min(own, key=lambda each: each.component.scope.instance.depth, default=None)
        return first is signal and all("input" in each and "public" not in each for each in ends)

    @cached_property
    def _signals(self) -> dict[Leaf, list[Leaf]]:
        return {leaf: group for group in self._optional.groups() for leaf in group}

    def equations(self, leaves: Iterable[Leaf]) -> list[Equation]:
        """Of the `leaves`, a flow that is not connected from outside is zero."""
        found = self._equalities + self.streams.equations()
        for a, b, span in self._closures:
            found += [Equation(build.ZERO, each, span) for each in self.residues(a, b)]
        for ends in self._flows.groups():
            terms = (build.neg(leaf.symbol) if outside else leaf.symbol for leaf, outside in ends)
            found.append(Equation(build.total(terms), build.ZERO, self._flow_spans[ends[0]]))
        for leaf in leaves:
            if is_flow(leaf) and leaf.layout.in_connector and (leaf, False) not in self._flows:
                owner = leaf.component.scope.instance.owner
                span = owner.declaration.span if owner else leaf.span
                found.append(Equation(leaf.symbol, build.ZERO, span))
        return found

    def residues(self, a: Node, b: Node) -> list[Expr]:
        function = equality_of(a)
        assert function is not None
        values = [references.value_of(self._ev, self.whole(each)) for each in (a, b)]
        return [x for each in self._ev.call(function, values, {}) for x in scalars(each)]


def _is_variable(leaf: Leaf, prefix: str) -> bool:
    return prefix in leaf.layout.prefixes and leaf.variability == "variable"


def is_flow(leaf: Leaf) -> bool:
    return _is_variable(leaf, "flow")


def is_optional(leaf: Leaf) -> bool:
    return _is_variable(leaf, "optional")


def _layout(node: object) -> Layout | None:
    if isinstance(node, Instance):
        return node.owner.layout if node.owner else None
    return node.layout if isinstance(node, Leaf) else None


def equality_of(node: object) -> Class | None:
    layout = _layout(node)
    return layout.type.equality if layout else None
