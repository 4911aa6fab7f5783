"""Evaluates syntax to values: arrays are expanded, functions inlined and constants folded."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from modelc.grammar import limits
from modelc.grammar.errors import code_of, misshapen, mistyped, placed, unsupported
from modelc.grammar.evaluation import arrays, calls, overloading, references
from modelc.grammar.evaluation.constants import Constants
from modelc.grammar.evaluation.foreign.lookups import Lookups
from modelc.grammar.evaluation.foreign.natives import Natives
from modelc.grammar.evaluation.kinds import NUMBER, Kinds
from modelc.grammar.evaluation.operators import Operators
from modelc.grammar.evaluation.specializing import Specializations
from modelc.grammar.evaluation.values import (
    Array,
    Value,
    chosen,
    describe,
    paired,
    scalar,
    size_of,
    stacked,
)
from modelc.grammar.instantiation.components import Leaf
from modelc.grammar.instantiation.flat_names import Group
from modelc.grammar.instantiation.modifiers import Binding
from modelc.grammar.instantiation.overrides import Overrides
from modelc.grammar.instantiation.scopes import Class, Instance, Scope
from modelc.grammar.reading import Reading
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.calculus import time_derivative
from modelc.ir.diagnostics import Diagnostic, InputError, Span, note
from modelc.ir.expr import Expr
from modelc.ir.model import HOMOTOPY, Assertion, EventAction

_DEAD_BRANCH_FAULTS = ("subscript", "shape", "absent-component")
_RAISE_EVENTS = ("lt", "le", "gt", "ge", "floor", "ceil")


@dataclass(slots=True, eq=False)
class Env:
    """Where an expression is evaluated."""

    scope: Scope
    names: dict[str | Expr, Value] = field(default_factory=dict)
    """Iterators and a function's variables by name; what an algorithm assigned, by symbol."""
    declare: Callable[[str], Value | None] | None = None
    """In a function: gives a variable its first value."""
    assigns: bool = False
    """Whether `names` may hold symbols."""
    timed: bool = False
    """Whether `x(t)` is allowed."""


_Body = TypeVar("_Body")
_Result = TypeVar("_Result")


class Evaluator:
    """The state of one instantiation."""

    def __init__(self, overrides: Overrides, reading: Reading) -> None:
        self.overrides, self.reading = overrides, reading
        self.kinds = Kinds()
        self.constants = Constants(self)
        self.operators = Operators(self.kinds, self.spend)
        self.derivative = time_derivative(self._is_continuous)
        self.leaves: dict[Expr, Leaf] = {}
        self.warnings: list[Diagnostic] = []
        self.assertions: list[Assertion] = []
        self.event_actions: list[EventAction] = []
        self.event_sources: dict[Expr, Span] = {}
        self.quiet = False
        """Whether this is inside `noEvent` or `smooth`."""
        self.lookups, self.natives = Lookups(self), Natives(self)
        self.blends = False
        """Whether `HOMOTOPY` has been used."""
        self.guard = build.TRUE
        """True where the branch that is being evaluated is taken."""
        self.ends: list[int] = []
        """What `end` means in the subscripts that are being evaluated."""
        self.call_depth = self.components = self.deep_components = 0
        self.nested_calls = 0
        """Since the outermost call began."""
        self.callees: dict[tuple[Scope, str, bool], Class | None] = {}
        self.inlined: dict[Hashable, tuple[list[Value], list[Assertion]]] = {}
        self.specializations = Specializations(self)
        self.running: list[Class] = []
        """Constructors and annotated functions, which must not start again from within."""
        self.inverses: dict[Expr, Callable[[Expr], tuple[Expr, Expr] | None]] = {}
        """For a call, what turns `call = y` into an equation that can be computed."""
        self.connection_operator: Callable[[str, s.Call, Env], Value] | None = None
        """Evaluates `inStream`, `cardinality` and the like, once all connections are known."""
        self.groups: dict[Instance, Group] = {}
        self._work = 0
        self._repeats = 1

    def env(self, scope: Scope, timed: bool = False) -> Env:
        return Env(scope, timed=timed)

    def spend(self, steps: int) -> None:
        self._work += steps
        if self._work > limits.WORK:
            limits.check(self._work, limits.WORK, "loop iterations, calls and array elements")

    def note_skipped_call(self, name: str, span: Span) -> None:
        message = f"{name} is not called: it is not Modelica code, and no result of it is used"
        self.warnings.append(note("skipped-call", message, span))

    def note_event_source(self, node: Expr, span: Span) -> None:
        if node.op in _RAISE_EVENTS and not (self.quiet or self.call_depth):
            self.event_sources.setdefault(node, span)

    def _is_continuous(self, name: str) -> bool:
        if (leaf := self.leaves.get(build.symbol(name))) is None:
            return name != HOMOTOPY.name  # or else a partial sum of streams
        real = leaf.layout.type.primitive == "Real"
        return real and leaf.variability == "variable" and not leaf.discrete

    def value(self, node: s.Node, env: Env) -> Value:
        try:
            return _RULES[type(node)](self, node, env)
        except InputError as failure:
            raise placed(failure, node.span) from None

    def scalar(self, node: s.Node, env: Env, kind: str | None = None) -> Expr:
        try:
            return self.kinds.expect(scalar(self.value(node, env)), kind)
        except InputError as failure:
            raise placed(failure, node.span) from None

    def condition(self, node: s.Node, env: Env) -> Expr:
        return self.scalar(node, env, "Boolean")

    def size(self, node: s.Node, env: Env) -> int:
        """The size of a dimension, which may be given as Boolean or an enumeration."""
        try:
            value = self.value(node, env)
            if isinstance(value, Array) and references.names_a_type(node, env):
                return len(value.items)
            size = self.constants.whole(scalar(value), "a size")
            if size < 0:
                raise misshapen(f"a size cannot be {size}")
        except InputError as failure:
            raise placed(failure, node.span) from None
        return size

    def bound(self, binding: Binding) -> Value:
        """The value of a modifier or a declaration equation."""
        written = binding.written
        if written.value is None:
            if written.busy:
                raise InputError.at(binding.span, "cyclic-parameter", "this depends on itself")
            # It is evaluated wherever it is first needed, but holds everywhere.
            saved = self.guard, self.ends, self._repeats
            self.guard, self.ends, self._repeats, written.busy = build.TRUE, [], 1, True
            try:
                written.value = self.value(written.expression, Env(written.scope))
            finally:
                (self.guard, self.ends, self._repeats), written.busy = saved, False
        return binding.picked(written.value) if binding.path else written.value

    def require(self, assertion: Assertion) -> None:
        """Record an assertion that holds wherever the current branch is taken."""
        condition = build.or_(build.not_(self.guard), assertion.condition)
        if condition is not build.TRUE:
            self.assertions.append(assertion._replace(condition=condition))

    def loop(self, iterators: list[tuple[str, s.Node]], env: Env) -> Generator[None, None, None]:
        """Yields once for each combination, with the iterators set. The first varies slowest."""
        (name, node), inner = iterators[0], iterators[1:]
        values = self.iterated(node, env)
        shadowed, repeats = env.names.get(name), self._repeats
        limits.check(repeats * len(values), limits.ITERATIONS, "loop iterations", node.span)
        self._repeats *= len(values)
        try:
            for value in values:
                self.spend(1)
                env.names[name] = value
                if inner:
                    yield from self.loop(inner, env)
                else:
                    yield
        finally:
            self._repeats = repeats
            env.names.pop(name, None)
            if shadowed is not None:
                env.names[name] = shadowed

    def iterated(self, node: s.Node, env: Env) -> list[Value]:
        values = self.value(node, env)
        if not isinstance(values, Array) or len(values.shape) != 1:
            raise misshapen(f"a loop needs a vector, but this is {describe(values)}", node.span)
        return values.items

    def is_dead(self, failure: InputError, guard: Expr, env: Env) -> bool:
        """Whether parameters rule out the branch that failed, like `x[i - 1]` for `i = 1`."""
        if code_of(failure) not in _DEAD_BRANCH_FAULTS and not (
            env.scope.definition.exported and code_of(failure) == "unknown-name"
        ):
            return False
        terms = [guard]
        while terms:
            term = terms.pop()
            if term.op == "and":
                terms += term.args
            elif self.constants.known(term) is build.FALSE:
                return True
        return False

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
                    if code_of(failure) not in _DEAD_BRANCH_FAULTS:
                        raise
                    continue
            else:
                right = self.value(operand, env)
            if type(result) is Expr and type(right) is Expr:
                result = operators.on_scalars(sign, result, right)
                self.note_event_source(result, node.span)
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

    def choice(self, condition: Expr, then: Value, otherwise: Value) -> Value:
        try:
            pairs = paired(then, otherwise)
        except InputError:  # branches may differ in size if parameters decide between them
            known = self.constants.known(condition)
            if known is None:
                raise
            return then if known.number else otherwise
        for a, b in pairs:
            self.kinds.match(a, b)
        return chosen(condition, then, otherwise)

    def _range(self, node: s.Range, env: Env) -> Value:
        parts = [self.scalar(each, env) for each in (node.start, node.stop, node.step) if each]
        first, last, *steps = (self.constants.required(each, "a range") for each in parts)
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

    def _outputs(self, node: s.Outputs, env: Env) -> Value:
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
    s.Outputs: Evaluator._outputs,
    s.Unsupported: Evaluator._unsupported,
}
