"""Compiles a function that cannot be inlined into a `Routine`, once for each specialization."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

from modelc.grammar.errors import code_of
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.foreign.natives import Natives
from modelc.grammar.evaluation.frames import Frame, inputs_of, outputs_of
from modelc.grammar.evaluation.functions import bodies, derivatives
from modelc.grammar.evaluation.kept_loops import KeepingRunner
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
from modelc.ir import build
from modelc.ir.calculus import is_known
from modelc.ir.calls.routines import Routine, placeholder
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion


class _Compiled(NamedTuple):
    routine: Routine
    shapes: list[Value]
    """Of the results. Their scalars are the first outputs, and the assertions the others."""
    assertions: list[Assertion]


class Specializations:
    def __init__(self, ev: Context, names: bodies.Names, natives: Natives) -> None:
        self._ev, self._names, self._natives = ev, names, natives
        self._compiled: dict[Hashable, _Compiled | None] = {}
        self._kept: set[Class] = set()
        self.in_branches = 0
        """The number of calls that stand in branches which variables choose."""

    def stays_a_call(self, cls: Class, arguments: dict[str, Value]) -> bool:
        """Whether it has done so before, and has variables to work on."""
        given = (x for each in arguments.values() for x in scalars(each))
        return cls in self._kept and any(map(self._ev.varies, given))

    def note_use(self, results: list[Value]) -> None:
        if self._compiled and self._ev.guard is not build.TRUE and self._ev.varies(self._ev.guard):
            values = (
                x for each in results if not isinstance(each, Unshaped) for x in scalars(each)
            )
            self.in_branches += any(x.op == "call" for x in values)

    def called(self, cls: Class, arguments: dict[str, Value]) -> list[Value] | None:
        """None if the function has no body that can be run with sizes that are known."""
        if any(isinstance(each, Unshaped) for each in arguments.values()):
            return None
        pattern, actual = self._pattern(cls, arguments)
        key = cls, tuple((name, identity(value)) for name, value in pattern.items())
        if key not in self._compiled:
            self._compiled[key] = None
            self._compile(cls, key, pattern, actual)
        if not (found := self._compiled[key]):
            return None
        outputs = self._calls(found, [*actual, *found.routine.inputs[len(actual) :]])
        results = [mapped(lambda _: next(outputs), each) for each in found.shapes]
        for assertion, holds in zip(found.assertions, outputs, strict=True):
            self._ev.require(assertion._replace(condition=holds))
        return results

    def abstracted(
        self, cls: Class, arguments: dict[str, Value]
    ) -> tuple[dict[str, Value], build.Substitution]:
        """The arguments in placeholders, and what puts them back."""
        pattern, actual = self._pattern(cls, arguments)
        given, own = self._with_placeholders(pattern, actual)
        return given, build.Substitution(zip(own, actual, strict=True))

    def _pattern(
        self, cls: Class, arguments: dict[str, Value]
    ) -> tuple[dict[str, Value], list[Expr]]:
        """The arguments with a mark for each Real and for all that varies, and what was there."""
        actual: list[Expr] = []

        def marked(real: bool, x: Expr) -> Expr:
            if x.op == "string" or not (real or self._ev.varies(x)):
                return x
            actual.append(x)
            return _mark(len(actual), self._ev.varies(x))

        reals = {c.declaration.name for c in inputs_of(cls) if holds_reals(c)}
        pattern = {
            name: mapped(partial(marked, name in reals or isinstance(value, Function)), value)
            for name, value in arguments.items()
        }
        return pattern, actual

    def _with_placeholders(
        self, pattern: dict[str, Value], actual: list[Expr]
    ) -> tuple[dict[str, Value], list[Expr]]:
        kinds = self._ev.kinds
        own = [kinds.declare(placeholder(), kinds.of(x), kinds.enumeration(x)) for x in actual]
        self._ev.steady.update(
            s for s, x in zip(own, actual, strict=True) if not self._ev.varies(x)
        )
        marks = (_mark(k, s not in self._ev.steady) for k, s in enumerate(own, 1))
        table = dict(zip(marks, own, strict=True))
        return {k: mapped(lambda x: table.get(x, x), v) for k, v in pattern.items()}, own

    def _calls(self, found: _Compiled, arguments: list[Expr]) -> Iterator[Expr]:
        kinds = self._ev.kinds
        for call, model in zip(found.routine.calls(arguments), found.routine.outputs, strict=True):
            if not model.symbols:
                yield model
            elif call.args:
                yield kinds.declare(call, kinds.of(model), kinds.enumeration(model))
            else:
                yield call

    def _compile(
        self, cls: Class, key: Hashable, pattern: dict[str, Value], actual: list[Expr]
    ) -> None:
        ev = self._ev
        given, own = self._with_placeholders(pattern, actual)
        frame = Frame(ev, cls.scope.instance, given)
        known = len(ev.assertions)
        components = outputs_of(frame)
        try:
            if scope := next((s for s in frame.instance.scopes if s.definition.external), None):
                shapes = self._natives.results(frame, scope, cls.name)
            else:
                shapes = bodies.run(frame, KeepingRunner(ev, frame.own_env, frame))
        except InputError as failure:
            if code_of(failure) == "limit":
                raise
            return
        finally:
            assertions, ev.assertions[known:] = ev.assertions[known:], []
        if any(isinstance(each, Unshaped) for each in shapes):
            return
        assertions = [each for each in assertions if is_known(each.condition)]
        name, names, types = self._names.of(cls, key), [], []
        for k, component, shape in zip(count(), components, shapes):
            parts = conform(
                Unshaped(f"{name}.{component.declaration.name}" if k else name, ()), shape
            )
            names += [part.value.name for part in scalars(parts)]
            types += [frame.type_of(component, x) for x in scalars(shape)]
        outputs = [x for each in shapes for x in scalars(each)]
        if not all(is_known(x) for x in outputs):
            return
        outputs += (each.condition for each in assertions)
        names += (f"{name}.assertion{k}" for k, _ in enumerate(assertions, 1))
        types += ["Boolean"] * len(assertions)
        inputs = dict.fromkeys([*own, *(s for x in outputs for s in x.symbols)])
        routine = Routine(list(inputs), outputs, names, types)
        routine.searches = frame.searches
        self._compiled[key] = found = _Compiled(routine, shapes, assertions)
        self._kept.add(cls)
        self._annotate(found, frame, cls)

    def _annotate(self, found: _Compiled, frame: Frame, cls: Class) -> None:
        routine, known = found.routine, len(self._ev.assertions)
        calls = routine.calls(routine.inputs)
        remaining = iter(calls)
        results = [mapped(lambda _: next(remaining), each) for each in found.shapes]
        slopes = derivatives.annotated_slopes(frame, cls, results)
        del self._ev.assertions[known:]
        for k, call in enumerate(calls):
            for by, slope in slopes.get(call, {}).items():
                if by in routine.inputs and set(slope.symbols) <= set(routine.inputs):
                    routine.annotate(k, by, slope)


def _mark(place: int, varies: bool) -> Expr:
    """Stands for an argument in the key of a specialization."""
    return build.symbol(f"{place} {varies}")
