"""Makes a relaxed problem linear, where only products of a step and a bounded variable are not."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import TIME, add, mul, rebuild, symbol
from modelc.ir.calculus import STEPS
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import FINAL_TIME, START_TIME, Model, Variable
from modelc.passes.events.substituting import in_states_and_inputs, solved_in_turn
from modelc.passes.intervals.bounds import limits

_LINEAR = ("add", "sub", "neg", "at")
_KINKS = ("abs", "min", "max")


class Product(NamedTuple):
    """`result` is `step` times `factor`, which four inequalities say exactly for a whole step."""

    result: Expr
    step: Expr
    factor: Expr
    low: float
    high: float


class _Nonlinear(Exception):
    pass


def linearized(
    model: Model, steps: Collection[Expr], recorded: Collection[Expr], values: Values
) -> tuple[Model, list[Product]] | None:
    """Each product is a new input. Kinks stay, since slack variables may yet take their place."""
    lifter = _Lifter(model, steps, recorded, values)
    try:
        lifted = model.mapped(lifter)
    except _Nonlinear:
        return None
    return replace(lifted, variables=lifter.variables), list(lifter.products.values())


def is_linear(model: Model, recorded: Collection[Expr]) -> bool:
    lifter = _Lifter(model, (), recorded, {}, kinks=())
    try:
        model.mapped(lifter)
    except _Nonlinear:
        return False
    return True


class _Lifter:
    def __init__(
        self,
        model: Model,
        steps: Collection[Expr],
        recorded: Collection[Expr],
        values: Values,
        kinks: Collection[str] = _KINKS,
    ) -> None:
        self._steps, self._values, self._kinks = steps, values, kinks
        self.variables = dict(model.variables)
        self.products: dict[tuple[Expr, Expr], Product] = {}
        given = {
            TIME,
            *recorded,
            *(v.symbol for v in model.of_kind("parameter") if not v.solved_for),
        }
        found = solved_in_turn(model.equations, given, lambda s: not model.orders.get(s.name, 1))
        self._given = given | {s for s, _, _ in found}
        self._expand = in_states_and_inputs(model)
        self._done: dict[Expr, Expr] = {}
        self._moving: set[Expr] = set()

    def __call__(self, expression: Expr) -> Expr:
        if not self._given >= {START_TIME, FINAL_TIME}:
            raise _Nonlinear
        done = self._done
        for node in postorder([expression], done):
            moves = [arg in self._moving for arg in node.args]
            if any(moves) or (node.op == "symbol" and node not in self._given):
                self._moving.add(node)
            args = tuple(done[arg] for arg in node.args)
            if node.op == "mul" and all(moves):
                done[node] = self._product(*args)
            elif any(moves) and not self._is_linear(node, moves):
                raise _Nonlinear
            else:
                done[node] = rebuild(node, args)
        return done[expression]

    def _is_linear(self, node: Expr, moves: list[bool]) -> bool:
        if node.op in ("at", "div"):
            return not moves[1]
        if node.op == "if":
            return not moves[0]
        return node.op not in STEPS and node.op in (*_LINEAR, "mul", *self._kinks)

    def _terms(self, expression: Expr) -> tuple[dict[Expr, Expr], Expr]:
        factors = {}
        for s in [s for s in expression.symbols if s not in self._given]:
            if not (parts := split_affine(expression, s)):
                raise _Nonlinear
            factors[s], expression = parts
        return factors, expression

    def _product(self, a: Expr, b: Expr) -> Expr:
        if not all(s in self._steps or s in self._given for s in a.symbols):
            a, b = b, a
        (steps, offset), (factors, rest) = self._terms(a), self._terms(self._bounded(b))
        found = mul(offset, b)
        for step, weight in steps.items():
            found = add(found, mul(mul(weight, rest), step))
            for s, factor in factors.items():
                found = add(found, mul(mul(weight, factor), self._lifted(step, s)))
        return found

    def _bounded(self, expression: Expr) -> Expr:
        """In states and inputs, which the NLP is sure to have."""
        unknown = [s for s in expression.symbols if s not in self._given]
        if all(s.name.startswith("$product") or self._expand(s) is s for s in unknown):
            return expression
        return self(self._expand(expression))

    def _lifted(self, step: Expr, s: Expr) -> Expr:
        if step not in self._steps or s.order:
            raise _Nonlinear
        if s is step:
            return s
        if (step, s) not in self.products:
            own, v = (self.variables[each.name] for each in (step, s))
            known = next((p for p in self.products.values() if p.result is s), None)
            low, high = (
                (min(known.low, 0), max(known.high, 0)) if known else limits(v, self._values)
            )
            if not math.isfinite(high - low):
                raise _Nonlinear
            name, constant = (
                f"$product[{len(self.products) + 1}]",
                own.kind == v.kind == "parameter",
            )
            kind = "parameter" if constant else "input"
            self.variables[name] = Variable(name, kind, own.span, free=constant, nominal=v.nominal)  # type: ignore[arg-type]
            self.products[step, s] = Product(symbol(name), step, s, low, high)
        return self.products[step, s].result
