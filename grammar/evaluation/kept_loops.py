"""Turns the rest of a loop into a `Loop`, once its end depends on variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import count
from typing import NamedTuple

from modelc.grammar import limits
from modelc.grammar.evaluation.algorithms import COST_OF_A_TURN, Runner, endless
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import Value, mapped, paired
from modelc.grammar.instantiation.scopes import Component
from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.statements import assigned_in, nested
from modelc.ir import build
from modelc.ir.calculus import is_known
from modelc.ir.calls.loops import MOST_TURNS, Loop
from modelc.ir.calls.routines import placeholder
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion

_ROUNDING = build.const(1e-10)
"""0:0.1:0.3 includes its end."""


class _Turn(NamedTuple):
    """One turn, in terms of placeholders for what it assigns."""

    test: Expr
    steps: Mapping[Expr, Expr]
    onward: Mapping[Expr, Expr]
    """The steps if it is not left early."""
    goes_on: Expr
    returns: Sequence[Expr]
    """Where it leaves the function."""
    assertions: Sequence[Assertion]


class _Ending(NamedTuple):
    values: Mapping[Expr, Expr]
    """For each placeholder."""
    returned: Expr
    assertions: Sequence[Assertion]


class KeepingRunner(Runner):
    """For the body of a routine."""

    def _for(self, node: s.For) -> None:
        """A range that varies makes it a while-loop, which counts in a variable of its own."""
        (name, over), *inner = node.iterators
        if inner:
            self._for(s.For(node.span, node.iterators[:1], [s.For(node.span, inner, node.body)]))
            return
        ev, names = self._ev, self._env.names
        ends = (over.start, over.stop, over.step) if isinstance(over, s.Range) else ()
        given = [ev.scalar(each, self._env) for each in ends if each]
        if not any(map(ev.varies, given)):
            super()._for(node)
            return
        start, stop, step, *_ = (ev.kinds.expect(x, NUMBER) for x in (*given, build.ONE))
        last = build.add(build.div(build.sub(stop, start), step), _ROUNDING)
        turn, shadowed = placeholder(), names.get(name)
        names[name] = build.add(start, build.mul(turn, step))
        self._iterators.append(name)
        test = s.Literal(over.span, build.relation("le", turn, last))
        self._keep(s.While(node.span, test, node.body), turn)
        self._iterators.pop()
        for state in (names, *(each for _, each in self._returns)):
            state.pop(name, None)
            state.update({} if shadowed is None else {name: shadowed})

    def _while_turns(self, node: s.While) -> Iterator[None]:
        ev, leaves = self._ev, any(isinstance(each, s.Mark) for each in nested(node.body))
        for turn in count(1):
            known = len(ev.assertions)
            test = ev.condition(node.condition, self._env)
            test = ev.constants.known(test) or test
            if test is build.FALSE:
                return
            if test is not build.TRUE or leaves:
                del ev.assertions[known:]
                self._keep(node)
                return
            limits.check(turn, limits.WHILE_ITERATIONS, "iterations of a while-loop", node.span)
            ev.spend(COST_OF_A_TURN)
            yield

    def _keep(self, node: s.While, counter: Expr | None = None) -> None:
        """The turns that are still to come, as one call."""
        ev, frame, entry = self._ev, self._frame, dict(self._env.names)
        assert frame
        first: dict[Expr, Expr] = {}
        types: dict[Expr, str] = {}

        def carried(component: Component, x: Expr) -> Expr:
            if (kind := ev.kinds.of(x)) == "String":
                raise endless(node)
            first[
                own := ev.kinds.declare(
                    placeholder(component.declaration.name), kind, ev.kinds.enumeration(x)
                )
            ] = x
            types[own] = frame.type_of(component, x)
            return own

        names = (name for name in dict.fromkeys(assigned_in(node.body)) if name in frame.components)
        state = {n: mapped(partial(carried, frame.components[n]), entry[n]) for n in names}
        self._env.names.update(state.items())
        turn = self._turn(node, state)
        if not is_known(turn.test, *turn.steps.values(), *(a.condition for a in turn.assertions)):
            raise endless(node)
        if counter:
            first[counter], types[counter] = build.ZERO, "Integer"
            counted = {counter: build.add(counter, build.ONE)}
            turn = turn._replace(steps={**turn.steps, **counted}, onward={**turn.onward, **counted})
        last, returned, assertions = _repeated(
            frame.instance.scope.cls.name, node, turn, first, types, ev.guard
        )
        self._restore(entry | {n: mapped(last.__getitem__, each) for n, each in state.items()})
        for assertion in assertions:
            ev.require(assertion)
        if returned is not build.FALSE:
            self._leave(self._returns, returned)

    def _turn(self, node: s.While, state: dict[str, Value]) -> _Turn:
        ev, names = self._ev, self._env.names

        def steps() -> dict[Expr, Expr]:
            return dict(pair for name, each in state.items() for pair in paired(each, names[name]))

        saved = ev.guard, ev.assertions, self._returns, self._breaks
        ev.guard, ev.assertions, self._returns, self._breaks = build.TRUE, [], [], [[]]
        try:
            test = ev.condition(node.condition, self._env)
            self._block(node.body)
            onward, goes_on = steps(), ev.guard
            self._rejoin([*self._breaks[0], *self._returns])
            checked = [each for each in ev.assertions if each.fatal or is_known(each.condition)]
            return _Turn(test, steps(), onward, goes_on, [g for g, _ in self._returns], checked)
        finally:
            ev.guard, ev.assertions, self._returns, self._breaks = saved


def _repeated(
    name: str,
    node: s.While,
    turn: _Turn,
    first: Mapping[Expr, Expr],
    types: Mapping[Expr, str],
    entered: Expr,
) -> _Ending:
    """Flags in the state say whether it goes on, has returned, and has met each assertion."""
    going, returned, *met = (placeholder() for _ in range(2 + len(turn.assertions)))
    goes_on = reduce(build.and_, (a.condition for a in turn.assertions if a.fatal), turn.goes_on)
    flags = {going: goes_on, returned: reduce(build.or_, turn.returns, build.FALSE)}
    flags |= {x: build.and_(x, a.condition) for x, a in zip(met, turn.assertions, strict=True)}
    loop = Loop(
        name,
        {**types, **dict.fromkeys(flags, "Boolean")},
        build.and_(going, turn.test),
        {**turn.steps, **flags},
        {**turn.onward, **flags},
    )
    start = {**first, going: entered, returned: build.FALSE, **dict.fromkeys(met, build.TRUE)}
    *results, ended = loop.calls([*(start[x] for x in loop.steps), *loop.given])
    last = dict(zip(loop.steps, results, strict=True))
    assertions = [a._replace(condition=last[x]) for x, a in zip(met, turn.assertions, strict=True)]
    too_long = Assertion(ended, f"this loop does not end within {MOST_TURNS:,} turns", node.span)
    return _Ending(last, last[returned] if turn.returns else build.FALSE, [too_long, *assertions])
