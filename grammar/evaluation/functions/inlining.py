"""Evaluates calls of functions and record constructors, by inlining them where that is best."""

from __future__ import annotations

from collections.abc import Hashable

from modelc.grammar import limits
from modelc.grammar.errors import code_of, misshapen, mistyped, unknown
from modelc.grammar.evaluation.algorithms import Runner
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.foreign import externals, lapack, natives
from modelc.grammar.evaluation.foreign.lookups import Lookups
from modelc.grammar.evaluation.frames import Frame, inputs_of, outputs_of
from modelc.grammar.evaluation.functions import bodies, derivatives, keeping
from modelc.grammar.evaluation.functions.recursion import Recursion, too_deep
from modelc.grammar.evaluation.functions.specializing import Arguments, Specializations
from modelc.grammar.evaluation.values import (
    Unshaped,
    Value,
    identity,
    mapped,
    scalar,
    scalars,
    stacked,
)
from modelc.grammar.instantiation.components import (
    declared_type,
    dimensions,
)
from modelc.grammar.instantiation.scopes import Class, Scope
from modelc.grammar.instantiation.shapes import (
    Array,
    Shape,
    indices,
    shape_of,
    size_of,
    sliced,
)
from modelc.ir import build
from modelc.ir.calls.routines import as_written
from modelc.ir.diagnostics import InputError, note
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion


class Functions:
    def __init__(self, ev: Context) -> None:
        self._ev, self._names = ev, bodies.Names()
        self._lookups, self._natives = Lookups(ev), natives.Natives(ev)
        self._specializations = Specializations(ev, self._names, self._natives)
        self._recursion = Recursion(self._specializations)
        self._inlined: dict[Hashable, tuple[list[Value], list[Assertion]]] = {}
        self._nested_calls = 0
        """Since the outermost call began."""

    @property
    def has_calls(self) -> bool:
        return bool(self._specializations.kept)

    def call(
        self,
        cls: Class,
        positional: list[Value],
        named: Arguments,
        bound: Arguments,
    ) -> list[Value]:
        inputs = inputs_of(cls)
        names = [each.declaration.name for each in inputs if each.declaration.name not in bound]
        if len(positional) > len(names):
            raise mistyped(f"{cls.name} takes {len(names)} arguments, not {len(positional)}")
        arguments = dict(zip(names, positional, strict=False)) | bound
        for name, value in named.items():
            if name not in names:
                raise unknown(None, f"{cls.name} has no input {name}", name, names)
            if arguments.setdefault(name, value) is not value or name in names[: len(positional)]:
                raise mistyped(f"the argument {name} of {cls.name} is given twice")
        extra: dict[str, Shape] = {}
        for component in inputs:
            name = component.declaration.name
            if name not in arguments:
                if component.modifier().binding is None and not cls.definition.exported:
                    raise mistyped(f"{cls.name} needs the argument {name}")
            elif shape := shape_of(arguments[name]):
                rank = len(dimensions(component, declared_type(component)))
                if len(shape) > rank:
                    extra[name] = shape[: len(shape) - rank]
        if not extra:
            return self._memoized(cls, arguments)
        shape = next(iter(extra.values()))
        if any(each != shape for each in extra.values()):
            raise misshapen(f"the array arguments of {cls.name} differ in size")
        results = []
        for index in indices(shape):
            parts = {
                k: sliced(v, index)
                for k, v in arguments.items()
                if k in extra and isinstance(v, Array)
            }
            results += self._memoized(cls, arguments | parts)[:1]
        return [stacked(results, shape)] if len(results) == size_of(shape) else []

    def _memoized(self, cls: Class, arguments: Arguments) -> list[Value]:
        ev = self._ev
        key = cls, tuple([(name, identity(value)) for name, value in arguments.items()])
        if not (found := self._inlined.get(key)):
            impure_calls = self._names.impure_calls
            if ev.call_depth >= limits.CALL_DEPTH:
                self._recursion.note_cycle()
                raise too_deep(cls, limits.CALL_DEPTH)
            ev.spend(10)
            self._nested_calls = self._nested_calls + 1 if ev.call_depth else 0
            limits.check(self._nested_calls, limits.NESTED_CALLS, "calls inside one call")
            saved = ev.guard, ev.assertions, ev.ends, ev.assumed
            ev.guard, ev.assertions, ev.ends, ev.assumed = build.TRUE, [], [], {}
            ev.call_depth += 1
            self._recursion.stack.append(cls)
            try:
                results = (self._outermost if ev.call_depth == 1 else self._results)(cls, arguments)
                found = results, list(dict.fromkeys(ev.assertions))
                if self._names.impure_calls == impure_calls:
                    self._inlined[key] = found
            finally:
                ev.guard, ev.assertions, ev.ends, ev.assumed = saved
                ev.call_depth -= 1
                self._recursion.stack.pop()
        results, assertions = found
        for assertion in assertions:
            ev.require(assertion)
        return results

    def _outermost(self, cls: Class, arguments: Arguments) -> list[Value]:
        """A recursion ends by its constants, else by its parameters, or else when it runs."""
        ev, recursion = self._ev, self._recursion
        while True:
            cyclic = len(recursion.cyclic)
            try:
                return self._results(cls, arguments)
            except InputError as failure:
                if code_of(failure) != "recursive-function":
                    raise
                ev.guard, ev.assertions, self._nested_calls = build.TRUE, [], 0
                known = _with_known_values(ev, arguments)
                if _scalars(known) == _scalars(arguments):
                    recursion.cyclic |= recursion.suspects
                    if len(recursion.cyclic) == cyclic:
                        raise
                arguments = known

    def _results(self, cls: Class, arguments: Arguments) -> list[Value]:
        ev = self._ev
        frame = Frame(ev, cls.scope.instance, arguments)
        if cls.definition.kind == "record":
            return [frame.record()]
        if "partial" in cls.definition.prefixes:
            raise mistyped(f"{cls.name} is partial, so it cannot be called")
        external = next(
            (scope for scope in frame.instance.scopes if scope.definition.external), None
        )
        statement = externals.as_statement(frame, external, self._lookups) if external else None
        if external and not statement:
            return self._external(frame, cls, external, arguments)
        given = _scalars(arguments)
        if cls in self._recursion.cyclic and any(map(ev.varies, given)):
            return self._recursion.called(frame, cls, arguments)
        may_stay = not external and any(x.args or x.op == "symbol" for x in given)
        # For numbers, a routine that is at hand is faster than the algorithm.
        at_hand = cls in self._specializations.kept and not external
        if at_hand and (kept := self._kept(cls, arguments, compile=may_stay)):
            return kept
        try:
            results = bodies.run(frame, Runner(ev, frame.own_env, frame), statement)
        except InputError as failure:
            return self._not_inlined(cls, arguments, failure)
        if not (may_stay and keeping.is_better_called(frame, cls, given, results)):
            return results
        inlined, ev.assertions[:] = list(ev.assertions), []
        if not (kept := self._kept(cls, arguments)):
            ev.assertions[:] = inlined
        return kept or results

    def _not_inlined(self, cls: Class, arguments: Arguments, failure: InputError) -> list[Value]:
        ev, code = self._ev, code_of(failure)
        # An export may lack what a function needs, and its structure can still be checked.
        forgiven = cls.definition.exported and code not in ("limit", "recursive-function")
        # A range or a size that varies is as much in the way as a loop without an end.
        varying = code in ("not-inlined", "variability")
        if not (forgiven or varying):
            raise failure
        ev.assertions.clear()
        ev.guard = build.TRUE
        if not forgiven and (known := _if_parameters(ev, arguments)):
            return self._results(cls, known)
        if varying and (kept := self._kept(cls, arguments)):
            return kept
        cause = failure.diagnostics[0]
        message = f"{cls.name} cannot be inlined: {as_written(cause.message)}"
        ev.warnings.append(note("not-inlined", message, cause.span))
        return self._without_body(cls, arguments)

    def _kept(self, cls: Class, arguments: Arguments, compile: bool = True) -> list[Value] | None:
        """The results as calls."""
        results = self._specializations.called(cls, arguments, self._recursion.level, compile)
        frame = Frame(self._ev, cls.scope.instance, arguments)
        return results and derivatives.with_inverse(frame, cls, results)

    def _external(
        self, frame: Frame, cls: Class, scope: Scope, arguments: Arguments
    ) -> list[Value]:
        """Of a function whose external clause, which is in this scope, modelc does not know."""
        outputs = outputs_of(frame)
        if lapack.is_known(cls.name):
            given = [frame.variable(each.declaration.name) for each in inputs_of(cls)]
            if found := lapack.results(self._ev, cls.name, given):
                return found
        if any(map(natives.is_handle, outputs)):
            results = self._without_body(cls, arguments)
            self._natives.note(scalar(results[0]), frame, scope, cls)
            return results
        try:
            if natives.is_impure(cls):
                raise natives.Unfit(
                    "is impure, so its value would depend on how often it is called"
                )
            if not self._ev.reading.allow_external:
                raise natives.Unfit("is external code, which runs only with --allow-external")
            if not outputs:
                return []
            results = self._natives.results(frame, scope, cls.name)
            kept = (
                self._specializations.called(cls, arguments)
                if derivatives.is_annotated(cls)
                else None
            )
            return derivatives.with_inverse(frame, cls, kept or results)
        except natives.Unfit as reason:
            return self._without_body(cls, arguments, f"the function {cls.name} {reason}")

    def _without_body(
        self, cls: Class, arguments: Arguments, reason: str | None = None
    ) -> list[Value]:
        """Results that have structure and perhaps slopes, but no value."""
        frame = Frame(self._ev, cls.scope.instance, arguments)
        results = bodies.without_values(frame, cls, self._names, reason)
        if derivatives.is_annotated(cls) and not any(isinstance(x, Unshaped) for x in results):
            given, back = self._specializations.abstracted(cls, arguments)
            general, known = Frame(self._ev, cls.scope.instance, given), len(self._ev.assertions)
            results = derivatives.sloped(
                general, cls, bodies.without_values(general, cls, self._names, reason)
            )
            del self._ev.assertions[known:]
            results = [
                mapped(lambda y: self._ev.kinds.declare(back(y), self._ev.kinds.of(y)), x)
                for x in results
            ]
        return derivatives.with_inverse(frame, cls, results)


def _scalars(arguments: Arguments) -> list[Expr]:
    return [x for each in arguments.values() for x in scalars(each)]


def _with_known_values(ev: Context, arguments: Arguments) -> Arguments:
    """A recursion can end at compile time only if the parameters that steer it are structural."""
    return {k: mapped(lambda x: ev.constants.known(x) or x, v) for k, v in arguments.items()}


def _if_parameters(ev: Context, arguments: Arguments) -> Arguments | None:
    """The values of arguments that are all parameters, with which a loop may come to its end."""
    given = _scalars(arguments)
    if not all(map(ev.constants.is_parametric, given)):
        return None
    known = _with_known_values(ev, arguments)
    return known if _scalars(known) != given else None
