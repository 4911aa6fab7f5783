"""Sets a component among unknown neighbours, so that it can be checked by itself."""

from __future__ import annotations

from collections.abc import Container
from typing import TYPE_CHECKING

from modelc.grammar.evaluation import references
from modelc.grammar.evaluation.layout import lay_out
from modelc.grammar.evaluation.values import scalars
from modelc.grammar.flattening.buses import awaits_size, is_bus
from modelc.grammar.flattening.connection_graph import Node, name_of
from modelc.grammar.flattening.connections import Connections, equality_of, is_flow
from modelc.grammar.instantiation.components import Leaf
from modelc.grammar.instantiation.scopes import Instance
from modelc.grammar.instantiation.shapes import items_of
from modelc.ir.build import ZERO, external, string
from modelc.ir.expr import Expr
from modelc.ir.model import Equation

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator


class OpenPorts:
    """The model's own connectors. Make it before the connections are closed."""

    def __init__(self, ev: Evaluator, root: Instance, connections: Connections) -> None:
        self._ev, self._connections = ev, connections
        layouts = [lay_out(ev, each) for each in root.members]
        ports = [p for each in layouts if each.type.connector for p in items_of(each.elements)]
        self._ports = {port: self._parts(port) for port in ports}
        for parts in self._ports.values():
            connections.counts.update(parts)
            for part in parts:
                if isinstance(part, Leaf) and "stream" in part.layout.prefixes:
                    connections.streams.supply(part, _law(part.name, []))

    def _parts(self, port: Node) -> list[Node]:
        parts = [port]
        for part in parts:
            for member in part.members if isinstance(part, Instance) else ():
                if not awaits_size(member):
                    elements = lay_out(self._ev, member).elements
                    parts += filter(None, items_of(elements))
                    nodes = items_of(self._connections.as_nodes(elements))
                    self._connections.graph.outer += filter(equality_of, nodes)
        return parts

    def equations(self, present: Container[Leaf]) -> list[Equation]:
        """Some law for each flow, each signal that a bus must bring, and each loose orientation."""
        connections, found = self._connections, []
        for port, parts in self._ports.items():
            leaves = [each for each in parts if isinstance(each, Leaf) and each in present]
            variables = [each for each in leaves if each.variability == "variable"]
            symbols = [each.symbol for each in variables]
            for leaf in variables:
                if is_flow(leaf):
                    found.append(Equation(_law(leaf.name, symbols), ZERO, leaf.span))
                elif is_bus(port) and connections.feeds_only_inputs(leaf):
                    found.append(Equation(leaf.symbol, _law(leaf.name, []), leaf.span))
            for node in parts:
                if node in connections.graph.adrift:
                    own = scalars(references.value_of(self._ev, connections.whole(node)))
                    count = len(own) - len(connections.residues(node, node))
                    laws = [_law(f"{name_of(node)} {k}", own) for k in range(count)]
                    found += [Equation(law, ZERO, variables[0].span) for law in laws]
        return found

    @property
    def leaves(self) -> set[Leaf]:
        return {each for parts in self._ports.values() for each in parts if isinstance(each, Leaf)}


def _law(name: str, symbols: list[Expr]) -> Expr:
    return external("neighbour", string(name), *symbols)
