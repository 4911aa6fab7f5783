"""Index reduction for one mode: a branch that ties states together is differentiated alone.

A clutch says `w1 = w2` while it is locked, and gives its torque otherwise. The derivative of that
branch determines the torque, and the branch itself then only has to hold at one instant.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import FALSE, TIME, TRUE, ZERO, Substitution, and_, if_, not_, substitute
from modelc.ir.calculus import time_derivative
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Equation, Model
from modelc.passes.events.substituting import in_states_and_inputs

_MOST_DERIVATIVES = 3


class Invariant(NamedTuple):
    """The `residual` is zero while the `guard` is true."""

    guard: Expr
    residual: Expr
    span: Span | None


def with_branches_differentiated(
    model: Model, deciding: Collection[Expr]
) -> tuple[Model, list[Invariant]]:
    """Of the equations that choose their branch by one of the `deciding` nodes."""
    reducer = _Reducer(model, set(deciding))
    return replace(model, equations=tuple(map(reducer, model.equations))), reducer.invariants


class _Reducer:
    def __init__(self, model: Model, deciding: set[Expr]) -> None:
        self._deciding, self._states = deciding, set(model.states)
        self._fixed = {TIME, *(v.symbol for v in model.of_kind("parameter"))}
        self._expand = in_states_and_inputs(model)
        rates = ((e.lhs, self._expand(e.rhs)) for e in model.equations if e.lhs.op == "symbol")
        self._speeds = Substitution({s: v for s, v in rates if s.order and self._ties_states(v)})
        self._differentiate = time_derivative(lambda name: bool(model.orders.get(name)))
        self.invariants: list[Invariant] = []

    def _ties_states(self, residual: Expr) -> bool:
        others = set(residual.symbols) - self._fixed
        return bool(others) and others <= self._states

    def __call__(self, equation: Equation) -> Equation:
        if not (leaves := self._leaves(equation.lhs, equation.rhs, TRUE))[1:]:
            return equation
        tying = [self._ties_states(self._expand(residual)) for _, residual in leaves]
        if all(tying) or not any(tying):
            return equation
        found = ZERO
        for k, ((guard, residual), ties) in enumerate(zip(leaves, tying, strict=True)):
            for _ in range(_MOST_DERIVATIVES if ties else 0):
                if self._ties_states(expanded := self._expand(residual)):
                    self.invariants.append(Invariant(guard, expanded, equation.span))
                    residual = self._speeds(self._differentiate(expanded))
            found = if_(guard, residual, found) if k else residual
        return equation.rewritten(found)

    def _leaves(self, lhs: Expr, rhs: Expr, guard: Expr) -> list[tuple[Expr, Expr]]:
        tests = (side.args[0] for side in (lhs, rhs) if side.op == "if")
        test = next((t for t in tests if not self._deciding.isdisjoint(postorder([t]))), None)
        if test is None:
            return [(guard, Equation(lhs, rhs).residual)]
        return [
            leaf
            for value, holds in ((TRUE, test), (FALSE, not_(test)))
            for leaf in self._leaves(
                substitute(lhs, {test: value}), substitute(rhs, {test: value}), and_(guard, holds)
            )
        ]
