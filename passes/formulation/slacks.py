"""Restates `abs`, `min` and `max` in the cost and the constraints with slack variables.

That is exact where a smaller `max` is never worse: it may then be any value above both arguments.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import Substitution, div, neg, rebuild, symbol
from modelc.ir.diagnostics import Span
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.linearity import linear_terms, split_affine
from modelc.ir.model import FINAL_TIME, Constraint, Equation, Model, Variable
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.intervals.bounds import box
from modelc.passes.intervals.enclosure import WHOLE, enclose
from modelc.passes.structure.blocks import Block

KINKS = ("abs", "min", "max")
_RISING = ("add", "min", "max", "exp", "tanh", "atan", "sinh")

_Use = tuple[Expr, int]
"""A node, with 1 if less of it is never worse, or -1 if more is not."""


class Slack(NamedTuple):
    symbol: Expr
    kink: Expr
    """As it is written, and so the slack's value where that matters."""
    span: Span | None


def with_slacks(
    model: Model, blocks: Sequence[Block], values: Values, recorded: Collection[Expr] = ()
) -> tuple[Model, list[Slack]]:
    """The signs of factors are those for these parameter values."""
    problem = model.optimization
    expressions = [expression for expression, _ in model.expressions()]
    if problem is None or not any(node.op in KINKS for node in postorder(expressions)):
        return model, []
    restater = _Restater(model, blocks, values, recorded)
    costs = [restater(cost, 1, problem.span) for cost in (problem.objective, problem.integrand)]
    constraints = []
    for c in problem.constraints:
        sides = c.lhs, c.rhs
        if sense := {"<=": 1, ">=": -1, "=": 0}[c.relation]:
            sides = restater(c.lhs, sense, c.span), restater(c.rhs, -sense, c.span)
        same = sides == (c.lhs, c.rhs)
        constraints.append(
            c if same else replace(c, lhs=sides[0], rhs=sides[1], source=c.source or c)
        )
    equations = {}
    for equation, rate in _integrands(model):
        if (restated := restater(rate, 1, equation.span)) is not rate:
            equations[equation] = equation.rewritten(equation.lhs, restated)
    if not restater.slacks:
        return model, []
    variables = dict(model.variables)
    for slack in restater.slacks:
        name, varies = slack.symbol.name, varies_along_path(slack.kink, model)
        variables[name] = Variable(
            name, "input" if varies else "parameter", slack.span, free=not varies
        )
    problem = replace(
        problem,
        objective=costs[0],
        integrand=costs[1],
        constraints=(*constraints, *restater.constraints),
    )
    model = replace(model, equations=tuple(equations.get(e, e) for e in model.equations))
    return replace(model, variables=variables, optimization=problem), restater.slacks


def _integrands(model: Model) -> Iterator[tuple[Equation, Expr]]:
    """The equations `der(x) = rate` of the states that do nothing but add up the cost."""
    assert model.optimization is not None
    for term, factor in linear_terms(model.optimization.objective).items():
        if factor > 0 and term.op == "at" and term.args[1] is FINAL_TIME:
            variable = model.variables[term.args[0].name]
            own = {variable.symbol, symbol(variable.name, 1)}
            equations = [e for e in model.equations if not own.isdisjoint(e.residual.symbols)]
            others = [t for t in linear_terms(model.optimization.objective) if t is not term]
            others += model.optimization.expressions()[1:]
            others += [e.rhs for e in equations]
            alone = len(equations) == 1 and all(own.isdisjoint(e.symbols) for e in others)
            if (
                alone
                and equations[0].lhs is symbol(variable.name, 1)
                and not (variable.min or variable.max)
            ):
                yield equations[0], equations[0].rhs


class _Restater:
    def __init__(
        self, model: Model, blocks: Sequence[Block], values: Values, recorded: Collection[Expr]
    ) -> None:
        self.slacks: list[Slack] = []
        self.constraints: list[Constraint] = []
        self._done: dict[_Use, Expr] = {}
        self._box, self._expand = box(model, values), Substitution({})
        self._definitions: dict[Expr, Expr] = {}
        self._decided = {*model.states, *(v.symbol for v in model.of_kind("input"))} - {*recorded}
        self._decided.update(v.symbol for v in model.of_kind("parameter") if v.solved_for)
        for block in blocks:
            variable, residual = block.variables[0], block.equations[0].residual
            if any(self._is_decided(e.residual) for e in block.equations):
                self._decided.update(block.variables)
            parts = split_affine(residual, variable) if len(block.variables) == 1 else None
            if parts and parts[0].number and not variable.order:
                self._definitions[variable] = value = div(neg(parts[1]), parts[0])
                if variable not in self._decided:
                    self._expand.define(variable, self._expand(value))

    def _is_decided(self, expression: Expr) -> bool:
        return not self._decided.isdisjoint(expression.symbols)

    def __call__(self, expression: Expr, sense: int, span: Span | None) -> Expr:
        stack, done = [(expression, sense)], self._done
        while stack:
            if stack[-1] in done:
                stack.pop()
            elif waiting := [use for use in self._uses(*stack[-1]) if use[1] and use not in done]:
                stack += waiting
            else:
                node, own = stack.pop()
                done[node, own] = self._restated(node, own, span)
        return done[expression, sense]

    def _sign(self, expression: Expr) -> int:
        if untimed := {node: node.args[0] for node in timed_in([expression])}:
            expression = Substitution(untimed)(expression)
        low, high = enclose(self._expand(expression), self._box) or WHOLE
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _uses(self, node: Expr, sense: int) -> list[_Use]:
        """Of the arguments, with 0 where the effect can go either way."""
        op, args = node.op, node.args
        if not self._is_decided(node):
            return []
        if node in self._definitions:
            return [(self._definitions[node], sense)]
        senses = [0] * len(args)
        if op in _RISING:
            senses = [1] * len(args)
        elif op in ("sub", "neg"):
            senses = [1, -1][-len(args) :]
        elif op == "if":
            senses = [0, 1, 1]
        elif op == "mul" and not all(map(self._is_decided, args)):
            senses = [
                self._sign(other) if self._is_decided(own) else 0
                for own, other in (args, args[::-1])
            ]
        elif op in ("mul", "div"):
            senses = [self._sign(args[1]), 0]
            if op == "mul" and not senses[0]:
                senses[1] = self._sign(args[0])
        elif op == "pow" and (args[1].number or 0) > 1 and sense > 0:
            senses = [int(self._sign(args[0]) > 0), 0]
        return [(arg, sense * own) for arg, own in zip(args, senses, strict=True)]

    def _restated(self, node: Expr, sense: int, span: Span | None) -> Expr:
        uses = self._uses(node, sense)
        args = tuple(self._done[use] if use[1] else use[0] for use in uses)
        if node in self._definitions and uses:
            return node if args[0] is uses[0][0] else args[0]
        if not uses:
            return node
        if node.op not in KINKS or (node.op == "min") != (sense < 0):
            return rebuild(node, args)
        slack = symbol(f"$slack[{len(self.slacks) + 1}]")
        self.slacks.append(Slack(slack, node, span))
        for limit in (args[0], neg(args[0])) if node.op == "abs" else args:
            self.constraints.append(Constraint(slack, ">=" if sense > 0 else "<=", limit, span))
        return slack
