"""Stream variables: what flows into a connector is the mix of what the others give off."""

from __future__ import annotations

from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, NamedTuple

from modelc.grammar.errors import mistyped
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.layout import lay_out
from modelc.grammar.flattening.sets import Sets
from modelc.grammar.instantiation.components import Leaf
from modelc.ir import build
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr
from modelc.ir.model import Equation, Variable

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator

End = tuple[Leaf, bool]
"""A variable, and whether it is seen from the class that declares its connector."""
SMALL_FLOW = 1e-7
"""Times the nominal flow. Below it, the mix blends into the plain mean."""
_LARGEST_PLAIN, _TERMS_OF_A_SUM = 8, 4
"""At a node with more suppliers, partial sums become variables, so that equations stay short."""


class _Sums(NamedTuple):
    """Over some of the suppliers of a node."""

    flow: Expr = build.ZERO
    carried: Expr = build.ZERO
    value: Expr = build.ZERO

    def plus(self, other: _Sums) -> _Sums:
        return _Sums(*map(build.add, self, other))


class _Node(NamedTuple):
    """Sums from both ends leave one supplier out, without the cancellation of a difference."""

    places: dict[End, int]
    before: list[_Sums]
    after: list[_Sums]
    small_flow: Expr


class Streams:
    def __init__(self, ev: Evaluator) -> None:
        self._ev = ev
        self._sets = Sets[End]()
        self._spans: dict[End, Span] = {}
        self._mixes: dict[End, Expr] = {}
        self._nodes: dict[End, _Node] = {}
        self._definitions: list[Equation] = []
        self.variables: list[Variable] = []
        """The partial sums of large nodes."""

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
        """What leaves through a model's own connector, and the partial sums."""
        ends = [end for end in self._set_of if end[1]]
        leaving = [Equation(end[0].symbol, self._mix(end), self._spans[end]) for end in ends]
        return leaving + self._definitions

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
            group = self._set_of.get(end, [end])
            if len(group) > 2:
                self._mixes[end] = self._blend(end, group)
            else:
                other = group[-1] if group[0] == end else group[0]
                self._mixes[end] = end[0].symbol if other == end else self._given_off(other)
        return self._mixes[end]

    def _given_off(self, end: End) -> Expr:
        return self._mix((end[0], False)) if end[1] else end[0].symbol

    def _blend(self, end: End, group: list[End]) -> Expr:
        """By the flow that each one supplies, as long as together they supply a little."""
        if group[0] not in self._nodes:
            self._nodes[group[0]] = self._node(group)
        places, before, after, small_flow = self._nodes[group[0]]
        sums = before[places[end]].plus(after[places[end] + 1]) if end in places else before[-1]
        count = len(places) - (end in places)
        if count == 0:
            return build.ZERO if end[1] else end[0].symbol
        if count == 1:
            return sums.value
        shortfall = build.call("max", build.sub(small_flow, sums.flow), build.ZERO)
        return build.div(
            build.add(sums.carried, build.mul(shortfall, sums.value)),
            build.add(sums.flow, build.mul(shortfall, build.const(count))),
        )

    def _node(self, group: list[End]) -> _Node:
        suppliers = [each for each in group if self._can_supply(each)]
        terms, span = [self._term(each) for each in suppliers], self._spans[group[0]]
        nominals = dict.fromkeys(self._nominal(self._flow(leaf)) for leaf, _ in group)
        least = reduce(partial(build.call, "min"), nominals)
        if len(least.symbols) > _LARGEST_PLAIN:
            least = self._named(least, span)
        return _Node(
            {each: k for k, each in enumerate(suppliers)},
            self._running(terms, span),
            self._running(terms[::-1], span)[::-1],
            build.mul(build.const(SMALL_FLOW), least),
        )

    def _term(self, end: End) -> _Sums:
        flow, value = self._flow(end[0]).symbol, self._given_off(end)
        supply = build.call("max", flow if end[1] else build.neg(flow), build.ZERO)
        return _Sums(supply, build.mul(supply, value), value)

    def _running(self, terms: list[_Sums], span: Span) -> list[_Sums]:
        found = [_Sums()]
        for k, term in enumerate(terms, 1):
            found.append(found[-1].plus(term))
            if len(terms) > _LARGEST_PLAIN and not k % _TERMS_OF_A_SUM:
                found[-1] = _Sums(*(self._named(each, span) for each in found[-1]))
        return found

    def _named(self, value: Expr, span: Span) -> Expr:
        variable = Variable(f"$stream[{len(self.variables) + 1}]", "unknown", span, internal=True)
        self.variables.append(variable)
        self._definitions.append(Equation(variable.symbol, value, span))
        return self._ev.kinds.declare(variable.symbol, NUMBER)

    def _can_supply(self, end: End) -> bool:
        limit = self._number(self._flow(end[0]), "max" if end[1] else "min")
        return limit is None or (limit > 0 if end[1] else limit < 0)

    def _number(self, leaf: Leaf, attribute: str) -> float | None:
        value = self._ev.constants.attribute(leaf, attribute)
        known = self._ev.constants.known(value) if value else None
        return known.number if known else None

    def _nominal(self, flow: Leaf) -> Expr:
        nominal = self._ev.constants.attribute(flow, "nominal")
        return build.ONE if nominal in (None, build.ZERO) else build.call("abs", nominal)
