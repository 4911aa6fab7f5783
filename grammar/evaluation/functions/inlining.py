"""Inlines calls of functions and record constructors."""

from __future__ import annotations

from collections.abc import Hashable

from modelc.grammar import limits
from modelc.grammar.errors import code_of, misshapen, mistyped, unknown
from modelc.grammar.evaluation.algorithms import Runner
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.foreign import externals, lapack, natives
from modelc.grammar.evaluation.foreign.lookups import Lookups
from modelc.grammar.evaluation.frames import Frame, inputs_of, outputs_of
from modelc.grammar.evaluation.functions import bodies, derivatives
from modelc.grammar.evaluation.functions.specializing import Specializations
from modelc.grammar.evaluation.kinds import NUMBER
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
from modelc.ir.calculus import smooth_symbols
from modelc.ir.diagnostics import InputError, note
from modelc.ir.model import Assertion


class Functions:
    def __init__(self, ev: Context) -> None:
        self._ev, self._names = ev, bodies.Names()
        self._lookups, self._natives = Lookups(ev), natives.Natives(ev)
        self._specializations = Specializations(ev, self._names, self._natives)
        self._inlined: dict[Hashable, tuple[list[Value], list[Assertion]]] = {}
        self._nested_calls = 0
        """Since the outermost call began."""

    def call(
        self,
        cls: Class,
        positional: list[Value],
        named: dict[str, Value],
        bound: dict[str, Value],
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

    def _memoized(self, cls: Class, arguments: dict[str, Value]) -> list[Value]:
        key = cls, tuple([(name, identity(value)) for name, value in arguments.items()])
        if key not in self._inlined:
            if self._ev.call_depth >= limits.CALL_DEPTH:
                message = f"{cls.name} calls itself more than {limits.CALL_DEPTH} levels deep"
                raise InputError.at(None, "recursive-function", message)
            self._ev.spend(10)
            self._nested_calls = self._nested_calls + 1 if self._ev.call_depth else 0
            limits.check(self._nested_calls, limits.NESTED_CALLS, "calls inside one call")
            saved = self._ev.guard, self._ev.assertions, self._ev.ends
            self._ev.guard, self._ev.assertions, self._ev.ends = build.TRUE, [], []
            self._ev.call_depth += 1
            try:
                self._inlined[key] = self._results(cls, arguments), self._ev.assertions
            except InputError as failure:
                if code_of(failure) != "recursive-function" or self._ev.call_depth > 1:
                    raise
                self._ev.guard, self._ev.assertions = build.TRUE, []
                self._inlined[key] = (
                    self._results(cls, _with_known_values(self._ev, arguments)),
                    self._ev.assertions,
                )
            finally:
                self._ev.guard, self._ev.assertions, self._ev.ends = saved
                self._ev.call_depth -= 1
        results, assertions = self._inlined[key]
        self._specializations.note_use(results)
        for assertion in assertions:
            self._ev.require(assertion)
        return results

    def _results(self, cls: Class, arguments: dict[str, Value]) -> list[Value]:
        frame = Frame(self._ev, cls.scope.instance, arguments)
        if cls.definition.kind == "record":
            return [frame.record()]
        scopes = cls.scope.instance.scopes
        if "partial" in cls.definition.prefixes:
            raise mistyped(f"{cls.name} is partial, so it cannot be called")
        external = next((scope for scope in scopes if scope.definition.external), None)
        statement = externals.as_statement(frame, external, self._lookups) if external else None
        if external and lapack.is_known(cls.name):
            given = [frame.variable(each.declaration.name) for each in inputs_of(cls)]
            if found := lapack.results(self._ev, cls.name, given):
                return found
        if external and not statement:
            return self._external(frame, cls, external, arguments)
        if self._specializations.stays_a_call(cls, arguments) and (
            kept := self._kept(cls, arguments)
        ):
            return kept
        in_branches = self._specializations.in_branches
        try:
            results = bodies.run(frame, Runner(self._ev, frame.own_env, frame), statement)
        except InputError as failure:
            # An export may lack what a function needs, and its structure can still be checked.
            forgiven = cls.definition.exported and code_of(failure) not in (
                "limit",
                "recursive-function",
            )
            # A range or a size that varies is as much in the way as a loop without an end.
            if not forgiven and code_of(failure) not in ("not-inlined", "variability"):
                raise
            self._ev.assertions.clear()
            if not forgiven and (known := _if_parameters(self._ev, arguments)):
                return self._results(cls, known)
            self._ev.guard = build.TRUE
            if code_of(failure) == "not-inlined" and (kept := self._kept(cls, arguments)):
                return kept
            cause = failure.diagnostics[0]
            message = f"{cls.name} cannot be inlined: {cause.message}"
            self._ev.warnings.append(note("not-inlined", message, cause.span))
            return self._without_body(cls, arguments)
        misleading = frame.searches and (
            derivatives.is_annotated(cls) or _lacks_slopes(self._ev, results)
        )
        # Only a routine can skip the branches that are not taken.
        wasteful = self._specializations.in_branches > in_branches
        self._specializations.in_branches = in_branches
        if not (misleading or wasteful):
            return results
        inlined, self._ev.assertions[:] = list(self._ev.assertions), []
        if not (kept := self._kept(cls, arguments)):
            self._ev.assertions[:] = inlined
        return kept or results

    def _kept(self, cls: Class, arguments: dict[str, Value]) -> list[Value] | None:
        """The results as calls."""
        results = self._specializations.called(cls, arguments)
        frame = Frame(self._ev, cls.scope.instance, arguments)
        return results and derivatives.with_inverse(frame, cls, results)

    def _external(
        self, frame: Frame, cls: Class, scope: Scope, arguments: dict[str, Value]
    ) -> list[Value]:
        """Of a function whose external clause, which is in this scope, modelc does not know."""
        outputs = outputs_of(frame)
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
        self, cls: Class, arguments: dict[str, Value], reason: str | None = None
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


def _with_known_values(ev: Context, arguments: dict[str, Value]) -> dict[str, Value]:
    """A recursion can end at compile time only if the parameters that steer it are structural."""
    return {k: mapped(lambda x: ev.constants.known(x) or x, v) for k, v in arguments.items()}


def _if_parameters(ev: Context, arguments: dict[str, Value]) -> dict[str, Value] | None:
    """The values of arguments that are all parameters, with which a loop may come to its end."""
    given = [x for each in arguments.values() for x in scalars(each)]
    if not all(map(ev.constants.is_parametric, given)):
        return None
    known = _with_known_values(ev, arguments)
    return known if [x for each in known.values() for x in scalars(each)] != given else None


def _lacks_slopes(ev: Context, results: list[Value]) -> bool:
    """Whether variables reach a result through comparisons alone."""
    values = (x for each in results if not isinstance(each, Unshaped) for x in scalars(each))
    return any(
        ev.kinds.of(x) == NUMBER and ev.varies(x) and not any(map(ev.varies, smooth_symbols(x)))
        for x in values
    )
