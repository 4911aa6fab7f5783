"""Compiles a function that is not inlined into routines, once for each specialization."""

from collections.abc import Hashable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

from modelc.grammar.errors import code_of
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.foreign.natives import Natives
from modelc.grammar.evaluation.frames import Frame, inputs_of, outputs_of
from modelc.grammar.evaluation.functions import bodies, derivatives, keeping
from modelc.grammar.evaluation.kept_loops import KeepingRunner
from modelc.grammar.evaluation.references import literal_at
from modelc.grammar.evaluation.values import (
    Function,
    Unshaped,
    Value,
    conform,
    identity,
    mapped,
    scalars,
)
from modelc.grammar.instantiation.components import holds_reals
from modelc.grammar.instantiation.scopes import Class
from modelc.grammar.instantiation.shapes import items_of
from modelc.ir import build
from modelc.ir.calculus import is_known, unknown_in
from modelc.ir.calls.routines import Routine, placeholder
from modelc.ir.calls.splitting import Part, as_calls
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion

Arguments = dict[str, Value]
_LONGEST_PASSED = 32


class _Compiled(NamedTuple):
    """A call, in terms of placeholders."""

    placeholders: list[Expr]
    results: list[Value]
    assertions: list[Assertion]


class Specializations:
    def __init__(self, ev: Context, names: bodies.Names, natives: Natives) -> None:
        self._ev, self._names, self._natives = ev, names, natives
        self._compiled: dict[Hashable, _Compiled | None] = {}
        self.kept: set[Class] = set()
        """The functions that have stayed calls."""

    def called(
        self, cls: Class, arguments: Arguments, level: Hashable = None, compile: bool = True
    ) -> list[Value] | None:
        """None if the function has no body that can be run with sizes that are known.

        A recursion has a routine for each `level`.
        """
        if any(isinstance(each, Unshaped) for each in arguments.values()):
            return None
        pattern, actual = self._pattern(cls, arguments)
        key = cls, level, tuple((name, identity(value)) for name, value in pattern.items())
        if compile and key not in self._compiled:
            self._compiled[key] = None
            try:
                self._compile(cls, key, pattern, actual)
            except InputError:
                del self._compiled[key]
                raise
        if not (found := self._compiled.get(key)):
            return None
        kinds = self._ev.kinds
        applied = build.Substitution(zip(found.placeholders, actual, strict=True))

        def result(model: Expr) -> Expr:
            if (x := applied(model)).op == "call":
                kinds.declare(x, kinds.of(model), kinds.enumeration(model))
            elif x.op == "const" and (enumeration := kinds.enumeration(model)):
                return literal_at(self._ev, enumeration, x)
            return x

        for assertion in found.assertions:
            self._ev.require(assertion._replace(condition=applied(assertion.condition)))
        return [mapped(result, each) for each in found.results]

    def abstracted(self, cls: Class, arguments: Arguments) -> tuple[Arguments, build.Substitution]:
        """The arguments in placeholders, and what puts them back."""
        pattern, actual = self._pattern(cls, arguments)
        given, own = self._with_placeholders(pattern, actual)
        return given, build.Substitution(zip(own, actual, strict=True))

    def _pattern(self, cls: Class, arguments: Arguments) -> tuple[Arguments, list[Expr]]:
        """The arguments with a mark for each Real and for all that varies, and what was there."""
        actual: list[Expr] = []

        def marked(real: bool, x: Expr) -> Expr:
            varies = self._ev.varies(x)
            if x.op == "string" or not (real or varies):
                return x
            actual.append(x)
            return _mark(len(actual), varies)

        def of_inputs(function: Class, given: Arguments) -> Arguments:
            reals = {c.declaration.name for c in inputs_of(function) if holds_reals(c)}
            return {name: of_value(name in reals, value) for name, value in given.items()}

        def of_value(real: bool, value: Value) -> Value:
            if isinstance(value, Function):
                return Function(value.cls, of_inputs(value.cls, value.bound))
            return value if _is_table(value) else mapped(partial(marked, real), value)

        return of_inputs(cls, arguments), actual

    def _with_placeholders(
        self, pattern: Arguments, actual: list[Expr]
    ) -> tuple[Arguments, list[Expr]]:
        ev, own = self._ev, list[Expr]()

        def placed(name: str, mark: Expr) -> Expr:
            x = actual[len(own)] if len(own) < len(actual) else None
            if x is None or mark is not _mark(len(own) + 1, ev.varies(x)):
                return mark
            own.append(ev.kinds.declare(placeholder(name), ev.kinds.of(x), ev.kinds.enumeration(x)))
            if not ev.varies(x):
                ev.steady.add(own[-1])
            return own[-1]

        return {name: mapped(partial(placed, name), each) for name, each in pattern.items()}, own

    def _compile(self, cls: Class, key: Hashable, pattern: Arguments, actual: list[Expr]) -> None:
        ev = self._ev
        given, own = self._with_placeholders(pattern, actual)
        frame = Frame(ev, cls.scope.instance, given)
        if not (ran := self._run(frame, cls)):
            return
        shapes, every_assertion = ran
        unknown = unknown_in(each.condition for each in every_assertion)
        assertions = [each for each in every_assertion if each.condition not in unknown]
        name = self._names.of(cls, key)
        parts = list(_parts(frame, name, shapes))
        checks = [
            Part(each.condition, f"{name}.assertion{k}", "Boolean")
            for k, each in enumerate(assertions, 1)
        ]
        routine = None
        if frame.searches or derivatives.speaks_of(cls) or keeping.wish(cls) == "call":
            every = [*parts, *checks]
            inputs = list(dict.fromkeys([*own, *(s for x in every for s in x.value.symbols)]))
            routine = Routine(inputs, *zip(*every, strict=True)) if every else None
        if routine:
            routine.searches = frame.searches
            calls = routine.calls(routine.inputs)
            calls = [y if x.symbols else x for x, y in zip(routine.outputs, calls, strict=True)]
        else:
            calls = as_calls(parts, checks, ev.varies)
        for part, call in zip(parts, calls, strict=False):
            if call.op == "call":
                ev.kinds.declare(call, ev.kinds.of(part.value), ev.kinds.enumeration(part.value))
        remaining = iter(calls)
        results = [mapped(lambda _: next(remaining), each) for each in shapes]
        held = [a._replace(condition=x) for a, x in zip(assertions, remaining, strict=True)]
        held += (each for each in every_assertion if each.condition in unknown)
        self._compiled[key] = _Compiled(own, results, held)
        self.kept.add(cls)
        if routine:
            derivatives.annotate(routine, frame, cls, results)

    def _run(self, frame: Frame, cls: Class) -> tuple[list[Value], list[Assertion]] | None:
        """A failure leaves no trace, since the caller may still inline the function."""
        ev = self._ev
        known, notes = len(ev.assertions), len(ev.warnings)
        try:
            if scope := next((s for s in frame.instance.scopes if s.definition.external), None):
                shapes = self._natives.results(frame, scope, cls.name)
            else:
                shapes = bodies.run(frame, KeepingRunner(ev, frame.own_env, frame))
        except InputError as failure:
            if code_of(failure) in ("limit", "recursive-function", "external-code"):
                raise
            shapes = [Unshaped(cls.name, ())]
        finally:
            assertions, ev.assertions[known:] = ev.assertions[known:], []
        if is_known(*(x for each in shapes for x in scalars(each))):
            return shapes, bodies.merged(assertions)
        ev.warnings[notes:] = [each for each in ev.warnings[notes:] if each.code != "not-inlined"]
        return None


def _parts(frame: Frame, name: str, shapes: list[Value]) -> Iterator[Part]:
    for k, component, shape in zip(count(), outputs_of(frame), shapes):
        named = conform(Unshaped(f"{name}.{component.declaration.name}" if k else name, ()), shape)
        for x, own in zip(scalars(shape), scalars(named), strict=True):
            yield Part(x, own.value.name, frame.type_of(component, x))


def _is_table(value: Value) -> bool:
    """A long array of numbers, which would be costly to pass in each call."""
    items = items_of(value)
    return len(items) > _LONGEST_PASSED and all(type(x) is Expr and x.op == "const" for x in items)


def _mark(place: int, varies: bool) -> Expr:
    """Stands for an argument in the key of a specialization."""
    return build.symbol(f"{place} {varies}")
