"""Stream variables: what flows into a connector is the mix of what the others give off."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from modelc.grammar.errors import mistyped
from modelc.grammar.flattening.sets import Sets
from modelc.grammar.instantiation.components import Leaf, lay_out
from modelc.ir import build
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr
from modelc.ir.model import Equation

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator

End = tuple[Leaf, bool]
"""A variable, and whether it is seen from the class that declares its connector."""
SMALL_FLOW = 1e-7
"""Times the nominal flow. Below it, the mix blends into the plain mean."""


class Streams:
    def __init__(self, ev: Evaluator) -> None:
        self._ev = ev
        self._sets = Sets[End]()
        self._spans: dict[End, Span] = {}
        self._mixes: dict[End, Expr] = {}

    def join(self, a: End, b: End, span: Span) -> None:
        self._sets.join(a, b)
        self._spans |= {a: span, b: span}

    @cached_property
    def _set_of(self) -> dict[End, list[End]]:
        return {end: group for group in self._sets.groups() for end in group}

    def supply(self, leaf: Leaf, value: Expr) -> None:
        """What flows in through a connector that nothing in the model is connected to."""
        self._mixes[leaf, False] = value

    def equations(self) -> list[Equation]:
        """What leaves through a model's own connector."""
        ends = [end for end in self._set_of if end[1]]
        return [Equation(end[0].symbol, self._mix(end), self._spans[end]) for end in ends]

    def in_stream(self, variable: Expr) -> Expr:
        return self._mix((self._leaf(variable), False))

    def actual_stream(self, variable: Expr) -> Expr:
        entering = build.relation("gt", self._flow(self._leaf(variable)).symbol, build.ZERO)
        return build.if_(entering, self.in_stream(variable), variable)

    def _leaf(self, variable: Expr) -> Leaf:
        leaf = self._ev.leaves.get(variable)
        if leaf is None or "stream" not in leaf.layout.prefixes:
            raise mistyped(f"{variable} is not a stream variable")
        return leaf

    def _flow(self, leaf: Leaf) -> Leaf:
        """The flow variable of the innermost connector around the leaf."""
        instance = leaf.component.scope.instance
        while (owner := instance.owner) and not lay_out(self._ev, owner).type.connector:
            instance = owner.scope.instance
        layouts = [lay_out(self._ev, each) for each in instance.members]
        flows = [each.elements for each in layouts if "flow" in each.prefixes]
        if len(flows) != 1 or not isinstance(flows[0], Leaf):
            message = f"the connector of the stream {leaf.name} needs exactly one scalar flow"
            raise mistyped(message, leaf.span)
        return flows[0]

    def _mix(self, end: End) -> Expr:
        if end not in self._mixes:
            others = [each for each in self._set_of.get(end, ()) if each != end]
            if len(others) > 1:
                others = [each for each in others if self._can_supply(each)] or others
            values = [self._mix((x, False)) if outside else x.symbol for x, outside in others]
            if len(values) > 1:
                weights = self._weights(others)
                values = [
                    build.div(build.total(map(build.mul, weights, values)), build.total(weights))
                ]
            self._mixes[end] = values[0] if values else end[0].symbol
        return self._mixes[end]

    def _can_supply(self, end: End) -> bool:
        limit = self._number(self._flow(end[0]), "max" if end[1] else "min")
        return limit is None or (limit > 0 if end[1] else limit < 0)

    def _number(self, leaf: Leaf, attribute: str) -> float | None:
        value = self._ev.constants.attribute(leaf, attribute)
        known = self._ev.constants.known(value) if value else None
        return known.number if known else None

    def _weights(self, ends: list[End]) -> list[Expr]:
        """The flow that each one supplies, as long as together they supply more than a little."""
        flows = [(self._flow(leaf), outside) for leaf, outside in ends]
        inward = [flow.symbol if outside else build.neg(flow.symbol) for flow, outside in flows]
        supplies = [build.call("max", each, build.ZERO) for each in inward]
        nominals = [self._ev.constants.attribute(flow, "nominal") for flow, _ in flows]
        nominal = min(abs(each.number) if each and each.number else 1.0 for each in nominals)
        small = build.const(SMALL_FLOW * nominal)
        shortfall = build.call("max", build.sub(small, build.total(supplies)), build.ZERO)
        return [build.add(each, shortfall) for each in supplies]
