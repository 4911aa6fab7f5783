"""Turns an algorithm section of a model into one equation for each variable that it assigns."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelc.grammar.errors import code_of, mistyped
from modelc.grammar.evaluation.algorithms import Runner
from modelc.grammar.evaluation.constants import default_value
from modelc.grammar.evaluation.values import scalar
from modelc.grammar.instantiation.scopes import Scope
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import Equation

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator

Values = dict[Expr, Expr]


class Algorithm:
    def __init__(self, ev: Evaluator, section: s.Section, scope: Scope) -> None:
        self._ev, self._section, self._scope = ev, section, scope
        self._initial = section.kind.startswith("initial")
        self._known = len(ev.assertions), len(ev.event_actions)
        self._targets: dict[Expr, None] = {}

    def equations(self) -> list[Equation]:
        """A first run finds the variables that it assigns; the next starts from their values."""
        first: Values = {}
        while True:
            try:
                self._run(first)
                break
            except InputError as failure:
                if code_of(failure) != "not-inlined" or len(first) == len(self._targets):
                    raise
                first = self._starts()  # a loop may end once these are known
        try:
            values = self._run({x: self._value_before(x) for x in self._targets})
        except InputError as failure:
            if code_of(failure) != "not-inlined" or not (values := self._fixed_point()):
                raise
        return [Equation(x, value, self._section.span) for x, value in values.items()]

    def _fixed_point(self) -> Values:
        """Values that the start leads to and that lead to themselves hold at every time."""
        values = self._run(self._starts())
        settled = all(map(self._ev.constants.is_parametric, values.values()))
        return values if settled and self._run(values) == values else {}

    def _starts(self) -> Values:
        return {x: self._start(x) for x in self._targets}

    def _start(self, symbol: Expr) -> Expr:
        leaf = self._ev.leaves[symbol]
        start = self._ev.constants.attribute(leaf, "start")
        return start or default_value(leaf.layout.type.primitive, leaf.layout.type.enumeration)

    def _value_before(self, symbol: Expr) -> Expr:
        ev = self._ev
        leaf = ev.leaves[symbol]
        primitive = leaf.layout.type.primitive
        if leaf.variability != "variable" and not (self._initial and ev.constants.solved_for(leaf)):
            message = f"the {leaf.variability} {leaf.name} cannot be assigned"
            raise mistyped(message, self._section.span)
        if not self._initial and (leaf.discrete or primitive != "Real"):
            return ev.kinds.declare(build.deferred("pre", symbol), primitive)
        return self._start(symbol)

    def _run(self, first: Values) -> Values:
        """Only the last run's assertions and actions are kept."""
        ev = self._ev
        del ev.assertions[self._known[0] :], ev.event_actions[self._known[1] :]
        env = ev.env(self._scope)
        env.names.update(first.items())
        env.assigns = True
        runner = Runner(ev, env)
        try:
            runner.run(self._section.items)
        finally:
            self._targets.update((key, None) for key in runner.assigned if isinstance(key, Expr))
        return {x: scalar(env.names[x]) for x in self._targets if x in env.names}
