"""Evaluates syntax to values: arrays are expanded, functions inlined and constants folded."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from modelc.grammar import limits
from modelc.grammar.errors import code_of, mistyped, placed, unsupported
from modelc.grammar.evaluation import arrays, calls, overloading, references
from modelc.grammar.evaluation.context import DEAD_BRANCH_FAULTS, Context, Env
from modelc.grammar.evaluation.functions.inlining import Functions
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import Value, stacked
from modelc.grammar.instantiation.overrides import Overrides
from modelc.grammar.instantiation.scopes import Class
from modelc.grammar.instantiation.shapes import Array, size_of
from modelc.grammar.reading import Reading
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.operators import RELATIONS

_Body = TypeVar("_Body")
_Result = TypeVar("_Result")


class Evaluator(Context):
    def __init__(self, overrides: Overrides, reading: Reading) -> None:
        super().__init__(overrides, reading)
        self._functions = Functions(self)

    @property
    def has_calls(self) -> bool:
        return self._functions.has_calls

    def outputs(self, node: s.Call, env: Env, wanted: int) -> list[Value]:
        return calls.outputs(self, node, env, wanted)

    def call(
        self,
        cls: Class,
        positional: list[Value],
        named: dict[str, Value],
        bound: dict[str, Value] | None = None,
    ) -> list[Value]:
        return self._functions.call(cls, positional, named, bound or {})

    def value(self, node: s.Node, env: Env) -> Value:
        try:
            return _RULES[type(node)](self, node, env)
        except InputError as failure:
            raise placed(failure, node.span) from None

    def _literal(self, node: s.Literal, env: Env) -> Value:
        return node.value

    def _chain(self, node: s.Chain, env: Env) -> Value:
        result = self.value(node.first, env)
        operators = self.operators
        for sign, operand in node.rest:
            if (sign == "and" and result is build.FALSE) or (sign == "or" and result is build.TRUE):
                try:
                    right = self.value(operand, env)
                except InputError as failure:  # `i > 1 and x[i - 1] > 0`
                    if code_of(failure) not in DEAD_BRANCH_FAULTS:
                        raise
                    continue
            else:
                right = self.value(operand, env)
            if type(result) is Expr and type(right) is Expr:
                result = operators.on_scalars(sign, result, right)
                self.note_event_source(result, node.span)
                if result.op in RELATIONS:
                    self.note_relation(result, node, env)
                continue
            if sign == "^" and isinstance(right, Expr):
                right = self.constants.known(right) or right
            result = overloading.binary(self, sign, result, right)
        return result

    def _unary(self, node: s.Unary, env: Env) -> Value:
        return overloading.unary(self, node.operator, self.value(node.operand, env))

    def live_branches(
        self,
        clauses: Iterable[tuple[s.Node, _Body]],
        otherwise: _Body,
        env: Env,
        visit: Callable[[_Body], _Result],
    ) -> list[tuple[Expr, Expr, _Result]]:
        """Visit each branch that can be taken, under its guard.

        Gives its own condition, the condition under which it is taken, and what the visit gave.
        """
        outer, rest, found = self.guard, build.TRUE, []
        try:
            for test, body in (*clauses, (None, otherwise)):
                self.guard = build.and_(outer, rest)
                condition = self.condition(test, env) if test else build.TRUE
                if condition is build.FALSE:
                    continue
                taken = build.and_(rest, condition)
                self.guard = build.and_(outer, taken)
                try:
                    found.append((condition, taken, visit(body)))
                except InputError as failure:
                    if not self.is_dead(failure, taken, env):
                        raise
                if condition is build.TRUE:
                    break
                rest = build.and_(rest, build.not_(condition))
        finally:
            self.guard = outer
        return found

    def _conditional(self, node: s.Conditional, env: Env) -> Value:
        *options, (_, _, result) = self.live_branches(
            node.choices, node.otherwise, env, lambda branch: self.value(branch, env)
        )
        for condition, _, value in reversed(options):
            result = self.choice(condition, value, result)
        return result

    def _range(self, node: s.Range, env: Env) -> Value:
        parts = [self.scalar(each, env) for each in (node.start, node.stop, node.step) if each]
        first, last, *steps = (self.end_of_range(each, node.span) for each in parts)
        self.kinds.match(first, last)
        if steps and first.op in ("enum", "bool"):
            raise mistyped("only a range of numbers can have a step")
        if first.op == "enum":
            if first.value.type_name not in self.kinds.enumerations:
                raise unsupported(None, f"a range that starts at {first}")
            literals = references.literals_of(self, self.kinds.enumerations[first.value.type_name])
            items = literals[first.value.ordinal - 1 : last.value.ordinal]
        elif first.op == "bool":
            items = [build.FALSE, build.TRUE][int(first.value) : int(last.value) + 1]
        else:
            start, stop, step, *_ = (
                float(self.kinds.expect(each, NUMBER).value)
                for each in (first, last, *steps, build.ONE)
            )
            if step == 0:
                raise mistyped("the step of a range cannot be 0")
            length = (stop - start) / step + 1
            limits.check(length, limits.ARRAY_SIZE, "elements in one range")
            count = math.floor(max(length, 0) + 1e-10)  # 0:0.1:0.3 includes its end
            items = [build.const(start + k * step) for k in range(count)]
        return Array((len(items),), items)

    def _vector(self, node: s.Vector, env: Env) -> Value:
        return self._uniform(stacked([self.value(item, env) for item in node.items]))

    def _matrix(self, node: s.Matrix, env: Env) -> Value:
        rows = [[self.value(item, env) for item in row] for row in node.rows]
        return self._uniform(arrays.block_matrix(rows))

    def _uniform(self, array: Array) -> Array:
        self.spend(len(array.items))
        entries = [item for item in array.items if isinstance(item, Expr)]
        kind = self.kinds.of(entries[0]) if entries else None
        for item in entries:
            self.kinds.expect(item, kind)
            if kind == "enumeration":
                self.kinds.match(entries[0], item)
        return array

    def _comprehension(self, node: s.Comprehension, env: Env) -> Value:
        """The last iterator gives the first dimension."""
        *inner, outer = node.iterators
        item = s.Comprehension(node.span, node.item, inner) if inner else node.item
        result: Array = stacked([self.value(item, env) for _ in self.loop([outer], env)])
        size_of(result.shape)
        return result

    def _timed(self, node: s.Timed, env: Env) -> Value:
        return calls.timed(self, self.value(node.operand, env), node.time, env)

    def _mark(self, node: s.Mark, env: Env) -> Value:
        if node.word != "end" or not self.ends:
            raise InputError.at(node.span, "syntax", f"`{node.word}` has no meaning here")
        return build.const(self.ends[-1])

    def _listed(self, node: s.Outputs, env: Env) -> Value:
        raise mistyped("a list in parentheses can only take the outputs of a function call")

    def _unsupported(self, node: s.Unsupported, env: Env) -> Value:
        raise unsupported(node.span, node.construct)


_RULES: dict[type[s.Node], Callable[[Evaluator, Any, Env], Value]] = {
    s.Literal: Evaluator._literal,
    s.Reference: references.value,
    s.Selection: references.selection,
    s.Call: calls.value,
    s.PartialCall: calls.partial_call,
    s.ImpliedRange: references.implied_range,
    s.Chain: Evaluator._chain,
    s.Unary: Evaluator._unary,
    s.Conditional: Evaluator._conditional,
    s.Range: Evaluator._range,
    s.Vector: Evaluator._vector,
    s.Matrix: Evaluator._matrix,
    s.Comprehension: Evaluator._comprehension,
    s.Timed: Evaluator._timed,
    s.Mark: Evaluator._mark,
    s.Outputs: Evaluator._listed,
    s.Unsupported: Evaluator._unsupported,
}
