"""The graph of overdetermined connectors: its roots, and the connections that close a loop."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from modelc.grammar.instantiation.components import Leaf
from modelc.grammar.instantiation.scopes import Instance
from modelc.ir.diagnostics import InputError, Span

Node = Leaf | Instance


class Edge(NamedTuple):
    a: Node
    b: Node
    span: Span


def name_of(node: Node) -> str:
    return node.name if isinstance(node, Leaf) else node.prefix[:-1]


class ConnectionGraph:
    def __init__(self) -> None:
        self.branches: list[Edge] = []
        self.connections: list[Edge] = []
        """Without those that others imply."""
        self.definite: dict[Node, Span] = {}
        self.potential: dict[Node, int] = {}
        """Each with its priority; the lowest wins."""
        self.outer: list[Node] = []
        """Those that a part without a root should hang from."""
        self.roots: set[Node] = set()
        self.adrift: list[Node] = []
        """One node of each part that has no root."""
        self._parent: dict[Node, Node | None] = {}

    def cut(self) -> tuple[list[Edge], list[Edge]]:
        """The connections of a spanning forest that has every branch, and the other ones."""
        required, optional = _neighbours(self.branches), _neighbours(self.connections)
        kept: set[Edge] = set()
        reached: deque[Node] = deque()
        for node, span in self.definite.items():
            if node in self._parent:
                message = f"branches join the root {name_of(node)} to another root"
                raise InputError.at(span, "connection-graph", message)
            self._enter(node, None, required, reached)
        self.roots.update(self.definite)
        willing = sorted(self.potential, key=self.potential.__getitem__)
        for start in (None, *willing, *self.outer, *required, *optional):
            if start and start not in self._parent:
                self._enter(start, None, required, reached)
                if start in self.potential:
                    self.roots.add(start)
                else:
                    self.adrift.append(start)
            while reached:
                node = reached.popleft()
                for other, edge in optional.get(node, ()):
                    if other not in self._parent:
                        kept.add(edge)
                        self._enter(other, node, required, reached)
        edges = self.connections
        return [e for e in edges if e in kept], [e for e in edges if e not in kept]

    def _enter(
        self,
        start: Node,
        parent: Node | None,
        required: dict[Node, list[tuple[Node, Edge]]],
        reached: deque[Node],
    ) -> None:
        """Takes a node into the forest, and with it all that branches join to it."""
        self._parent[start] = parent
        pending: list[tuple[Node, Edge | None]] = [(start, None)]
        for node, arrival in pending:
            reached.append(node)
            for other, edge in required.get(node, ()):
                if edge is arrival:
                    continue
                if other in self._parent:
                    message = f"the branches at {name_of(other)} form a loop, which cannot be cut"
                    raise InputError.at(edge.span, "connection-graph", message)
                self._parent[other] = node
                pending.append((other, edge))

    def is_rooted(self, node: Node) -> bool:
        """For the one `Connections.branch(node, b)`: whether node is closer to the root than b."""
        ends = [edge.b for edge in self.branches if edge.a is node]
        if len(ends) != 1:
            message = f"`rooted` needs exactly one Connections.branch({name_of(node)}, ...)"
            raise InputError.at(None, "connection-graph", message)
        return self._parent[ends[0]] is node


def _neighbours(edges: Iterable[Edge]) -> dict[Node, list[tuple[Node, Edge]]]:
    found: dict[Node, list[tuple[Node, Edge]]] = {}
    for edge in edges:
        found.setdefault(edge.a, []).append((edge.b, edge))
        found.setdefault(edge.b, []).append((edge.a, edge))
    return found
