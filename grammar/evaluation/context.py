"""What all parts of the evaluation share. They reach the rules above them only through it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple

from modelc.grammar import limits
from modelc.grammar.errors import code_of, misshapen, placed
from modelc.grammar.evaluation.constants import Constants
from modelc.grammar.evaluation.kinds import Kinds
from modelc.grammar.evaluation.operators import Operators
from modelc.grammar.evaluation.values import (
    Value,
    chosen,
    describe,
    paired,
    picked,
    scalar,
)
from modelc.grammar.instantiation.components import Leaf
from modelc.grammar.instantiation.flat_names import Group
from modelc.grammar.instantiation.modifiers import Binding
from modelc.grammar.instantiation.overrides import Overrides
from modelc.grammar.instantiation.scopes import Class, Instance, Scope
from modelc.grammar.instantiation.shapes import Array
from modelc.grammar.reading import Reading
from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.wording import written
from modelc.ir import build
from modelc.ir.calculus import time_derivative
from modelc.ir.diagnostics import Diagnostic, InputError, Span, note
from modelc.ir.expr import Expr, exceeds
from modelc.ir.model import HOMOTOPY, Assertion, EventAction

DEAD_BRANCH_FAULTS = ("subscript", "shape", "absent-component")
_LARGEST_SHOWN = 16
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


class VaryingSlice(InputError):
    """The end of a slice varies. A statement can run once for each value that it may have."""

    end: Expr
    size: int


class Construction(NamedTuple):
    """The call that made an external object."""

    name: str
    positional: list[Value]
    named: dict[str, Value]
    scope: Scope


class Context(ABC):
    """The state of one instantiation."""

    def __init__(self, overrides: Overrides, reading: Reading) -> None:
        self.overrides, self.reading = overrides, reading
        self.model_name = ""
        """Without its package, as `getInstanceName` begins."""
        self.kinds = Kinds()
        self.constants = Constants(self)
        self.operators = Operators(self.kinds, self.spend)
        self.derivative = time_derivative(self._is_continuous)
        self.leaves: dict[Expr, Leaf] = {}
        self.warnings: list[Diagnostic] = []
        self.assertions: list[Assertion] = []
        self.event_actions: list[EventAction] = []
        self.wording: dict[Expr, str] = {}
        self.event_sources: dict[Expr, Span] = {}
        self.quiet = False
        """Whether this is inside `noEvent` or `smooth`."""
        self.assumed: dict[Expr, Expr] = {}
        """The values for which the ends of slices are being tried."""
        self.constructions: dict[Expr, Construction] = {}
        self.steady: set[Expr] = set()
        """The placeholders that stand for parameters."""
        self.blends = False
        """Whether `HOMOTOPY` has been used."""
        self.guard = build.TRUE
        """True where the branch that is being evaluated is taken."""
        self.ends: list[int] = []
        """What `end` means in the subscripts that are being evaluated."""
        self.call_depth = self.components = self.deep_components = 0
        self.callees: dict[tuple[Scope, str, bool], Class | None] = {}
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

    def note_relation(self, relation: Expr, node: s.Node, env: Env) -> None:
        if relation not in self.wording and exceeds(relation, _LARGEST_SHOWN):
            owner = env.scope.cls.name if env.declare else env.scope.instance.prefix.strip(".")
            self.wording[relation] = written(node) + f" in {owner}" * bool(owner)

    def _is_continuous(self, name: str) -> bool:
        if (leaf := self.leaves.get(build.symbol(name))) is None:
            return name != HOMOTOPY.name  # or else a partial sum of streams
        real = leaf.layout.type.primitive == "Real"
        return real and leaf.variability == "variable" and not leaf.discrete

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
            if isinstance(value, Array) and names_a_type(node, env):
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
            saved = self.guard, self.ends, self.assumed, self._repeats
            self.assumed = {}
            self.guard, self.ends, self._repeats, written.busy = build.TRUE, [], 1, True
            try:
                written.value = self.value(written.expression, Env(written.scope))
            finally:
                (self.guard, self.ends, self.assumed, self._repeats), written.busy = saved, False
        return picked(binding, written.value) if binding.path else written.value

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
        if code_of(failure) not in DEAD_BRANCH_FAULTS and not (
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

    def end_of_range(self, x: Expr, span: Span) -> Expr:
        x = build.substitute(x, self.assumed) if self.assumed else x
        try:
            return self.constants.required(x, "a range")
        except InputError as failure:
            if not (self.ends and code_of(failure) == "variability" and self.varies(x)):
                raise
            found = VaryingSlice(*placed(failure, span).diagnostics)
            found.end, found.size = x, self.ends[-1]
            raise found from None

    def varies(self, value: Expr) -> bool:
        is_parametric = self.constants.is_parametric
        return not all(s in self.steady or is_parametric(s) for s in value.symbols)

    @abstractmethod
    def value(self, node: s.Node, env: Env) -> Value: ...

    @abstractmethod
    def outputs(self, node: s.Call, env: Env, wanted: int) -> list[Value]:
        """Those of a call, at least `wanted` of them."""

    @abstractmethod
    def call(
        self,
        cls: Class,
        positional: list[Value],
        named: dict[str, Value],
        bound: dict[str, Value] | None = None,
    ) -> list[Value]:
        """`bound` holds the arguments of a partial application, which the positional ones skip."""


def names_a_type(node: s.Node, env: Env) -> bool:
    if not isinstance(node, s.Reference):
        return False
    try:
        return env.scope.find_class([name for name, _ in node.parts], None) is not None
    except InputError:
        return False
