"""Inlines calls of functions and record constructors."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from modelc.grammar import limits
from modelc.grammar.errors import code_of, misshapen, mistyped, placed, unknown
from modelc.grammar.evaluation import algorithms, derivatives, kept_loops
from modelc.grammar.evaluation.constants import default_value
from modelc.grammar.evaluation.foreign import externals, lapack, natives
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import (
    Array,
    Function,
    Record,
    Shape,
    Unshaped,
    Value,
    conform,
    describe,
    describe_shape,
    identity,
    indices,
    items_of,
    mapped,
    paired,
    scalar,
    scalars,
    shape_of,
    shaped,
    size_of,
    sliced,
    stacked,
)
from modelc.grammar.instantiation.components import (
    Type,
    check_depth,
    declared_type,
    dimensions,
    element_modifier,
    has_prefix,
    holds_reals,
    is_open,
)
from modelc.grammar.instantiation.modifiers import Binding, Modifier
from modelc.grammar.instantiation.scopes import Class, Component, Instance, Scope
from modelc.grammar.syntax.tree import Node
from modelc.ir import build
from modelc.ir.calculus import smooth_symbols
from modelc.ir.diagnostics import InputError, note
from modelc.ir.expr import Expr

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Env, Evaluator


def call(
    ev: Evaluator,
    cls: Class,
    positional: list[Value],
    named: dict[str, Value],
    bound: dict[str, Value] | None = None,
) -> list[Value]:
    """`bound` holds the arguments of a partial application, which the positional ones skip."""
    inputs, bound = inputs_of(cls), bound or {}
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
        return _memoized(ev, cls, arguments)
    shape = next(iter(extra.values()))
    if any(each != shape for each in extra.values()):
        raise misshapen(f"the array arguments of {cls.name} differ in size")
    results = []
    for index in indices(shape):
        parts = {
            k: sliced(v, index) for k, v in arguments.items() if k in extra and isinstance(v, Array)
        }
        results += _memoized(ev, cls, arguments | parts)[:1]
    return [stacked(results, shape)] if len(results) == size_of(shape) else []


def inputs_of(cls: Class) -> list[Component]:
    return [each for each in cls.scope.instance.members if _is_input(cls, each)]


def _is_input(cls: Class, component: Component) -> bool:
    prefixes = component.declaration.prefixes
    if cls.definition.kind == "function":
        return "input" in prefixes or (
            not cls.definition.exported and has_prefix(component, "input")
        )
    fixed = not prefixes.isdisjoint(("constant", "final")) and component.declaration.modification
    return cls.definition.exported or not (fixed or component.declaration.protected)


def _memoized(ev: Evaluator, cls: Class, arguments: dict[str, Value]) -> list[Value]:
    key = cls, tuple([(name, identity(value)) for name, value in arguments.items()])
    if key not in ev.inlined:
        if ev.call_depth >= limits.CALL_DEPTH:
            message = f"{cls.name} calls itself more than {limits.CALL_DEPTH} levels deep"
            raise InputError.at(None, "recursive-function", message)
        ev.spend(10)
        ev.nested_calls = ev.nested_calls + 1 if ev.call_depth else 0
        limits.check(ev.nested_calls, limits.NESTED_CALLS, "calls inside one call")
        saved = ev.guard, ev.assertions, ev.ends
        ev.guard, ev.assertions, ev.ends = build.TRUE, [], []
        ev.call_depth += 1
        try:
            ev.inlined[key] = _results(ev, cls, arguments), ev.assertions
        except InputError as failure:
            if code_of(failure) != "recursive-function" or ev.call_depth > 1:
                raise
            ev.guard, ev.assertions = build.TRUE, []
            ev.inlined[key] = _results(ev, cls, _with_known_values(ev, arguments)), ev.assertions
        finally:
            ev.guard, ev.assertions, ev.ends = saved
            ev.call_depth -= 1
    results, assertions = ev.inlined[key]
    ev.specializations.note_use(results)
    for assertion in assertions:
        ev.require(assertion)
    return results


def _with_known_values(ev: Evaluator, arguments: dict[str, Value]) -> dict[str, Value]:
    """A recursion can end at compile time only if the parameters that steer it are structural."""
    return {k: mapped(lambda x: ev.constants.known(x) or x, v) for k, v in arguments.items()}


def _if_parameters(ev: Evaluator, arguments: dict[str, Value]) -> dict[str, Value] | None:
    """The values of arguments that are all parameters, with which a loop may come to its end."""
    given = [x for each in arguments.values() for x in scalars(each)]
    if not all(map(ev.constants.is_parametric, given)):
        return None
    known = _with_known_values(ev, arguments)
    return known if [x for each in known.values() for x in scalars(each)] != given else None


def _results(ev: Evaluator, cls: Class, arguments: dict[str, Value]) -> list[Value]:
    frame = Frame(ev, cls.scope.instance, arguments)
    if cls.definition.kind == "record":
        return [frame.record()]
    outputs = outputs_of(frame)
    scopes = cls.scope.instance.scopes
    if "partial" in cls.definition.prefixes:
        raise mistyped(f"{cls.name} is partial, so it cannot be called")
    external = next((scope for scope in scopes if scope.definition.external), None)
    statement = externals.as_statement(frame, external) if external else None
    if external and lapack.is_known(cls.name):
        given = [frame.variable(each.declaration.name) for each in inputs_of(cls)]
        if found := lapack.results(ev, cls.name, given):
            return found
    if external and not statement:
        return _external(frame, cls, external, arguments)
    if ev.specializations.stays_a_call(cls, arguments) and (kept := _kept(ev, cls, arguments)):
        return kept
    in_branches = ev.specializations.in_branches
    try:
        results = frame.run(outputs, statement)
    except InputError as failure:
        # An export may lack what a function needs, and its structure can still be checked.
        forgiven = cls.definition.exported and code_of(failure) not in (
            "limit",
            "recursive-function",
        )
        # A range or a size that varies is as much in the way as a loop without an end.
        if not forgiven and code_of(failure) not in ("not-inlined", "variability"):
            raise
        ev.assertions.clear()
        if not forgiven and (known := _if_parameters(ev, arguments)):
            return _results(ev, cls, known)
        ev.guard = build.TRUE
        if code_of(failure) == "not-inlined" and (kept := _kept(ev, cls, arguments)):
            return kept
        cause = failure.diagnostics[0]
        message = f"{cls.name} cannot be inlined: {cause.message}"
        ev.warnings.append(note("not-inlined", message, cause.span))
        return _without_body(ev, cls, arguments)
    misleading = frame.searches and (derivatives.is_annotated(cls) or _lacks_slopes(ev, results))
    # Only a routine can skip the branches that are not taken.
    wasteful = ev.specializations.in_branches > in_branches
    ev.specializations.in_branches = in_branches
    if not (misleading or wasteful):
        return results
    inlined, ev.assertions[:] = list(ev.assertions), []
    if not (kept := _kept(ev, cls, arguments)):
        ev.assertions[:] = inlined
    return kept or results


def _kept(ev: Evaluator, cls: Class, arguments: dict[str, Value]) -> list[Value] | None:
    """The results as calls."""
    results = ev.specializations.called(cls, arguments)
    frame = Frame(ev, cls.scope.instance, arguments)
    return results and derivatives.with_inverse(frame, cls, results)


def _lacks_slopes(ev: Evaluator, results: list[Value]) -> bool:
    """Whether variables reach a result through comparisons alone."""
    values = (x for each in results if not isinstance(each, Unshaped) for x in scalars(each))
    return any(
        ev.kinds.of(x) == NUMBER
        and ev.specializations.varies(x)
        and not any(map(ev.specializations.varies, smooth_symbols(x)))
        for x in values
    )


def outputs_of(frame: Frame) -> list[Component]:
    return [each for each in frame.components.values() if _is_output(each)]


def _is_output(component: Component) -> bool:
    if component.scope.definition.exported:
        return "output" in component.declaration.prefixes
    return has_prefix(component, "output")


def _external(frame: Frame, cls: Class, scope: Scope, arguments: dict[str, Value]) -> list[Value]:
    """Of a function whose external clause, which is in this scope, modelc does not know."""
    ev, outputs = frame.ev, outputs_of(frame)
    if any(map(natives.is_handle, outputs)):
        results = _without_body(ev, cls, arguments)
        ev.natives.note(scalar(results[0]), frame, scope, cls)
        return results
    try:
        if natives.is_impure(cls):
            raise natives.Unfit("is impure, so its value would depend on how often it is called")
        if not ev.reading.allow_external:
            raise natives.Unfit("is external code, which runs only with --allow-external")
        if not outputs:
            return []
        results = ev.natives.results(frame, scope, cls.name)
        kept = ev.specializations.called(cls, arguments) if derivatives.is_annotated(cls) else None
        return derivatives.with_inverse(frame, cls, kept or results)
    except natives.Unfit as reason:
        return _without_body(ev, cls, arguments, f"the function {cls.name} {reason}")


def _without_body(
    ev: Evaluator, cls: Class, arguments: dict[str, Value], reason: str | None = None
) -> list[Value]:
    """Results that have structure and perhaps slopes, but no value."""
    frame = Frame(ev, cls.scope.instance, arguments)
    results = _external_results(frame, cls, reason)
    if derivatives.is_annotated(cls) and not any(isinstance(x, Unshaped) for x in results):
        given, back = ev.specializations.abstracted(cls, arguments)
        general, known = Frame(ev, cls.scope.instance, given), len(ev.assertions)
        results = derivatives.sloped(general, cls, _external_results(general, cls, reason))
        del ev.assertions[known:]
        results = [mapped(lambda y: ev.kinds.declare(back(y), ev.kinds.of(y)), x) for x in results]
    return derivatives.with_inverse(frame, cls, results)


def _external_results(frame: Frame, cls: Class, reason: str | None) -> list[Value]:
    inputs = [name for name, each in frame.components.items() if _is_input(cls, each)]
    names = frame.ev.specializations
    given = [frame.variable(name) for name in inputs]
    arguments = tuple(x for each in given for x in scalars(each))
    own = names.name(
        cls, (cls.original, *(each.cls for each in given if isinstance(each, Function)))
    )
    results: list[Value] = []
    for k, component in enumerate(outputs_of(frame)):
        name = component.declaration.name
        result = Unshaped(f"{own}.{name}" if k else own, arguments, reason)
        try:
            blank = frame.blank(component)
        except InputError:  # its size depends on what could not be inlined
            results.append(result)
            continue
        if frame.is_resizable(name):
            results.append(result)
            continue
        results.append(conform(result, blank))
        for x, model in paired(results[-1], blank):
            frame.ev.kinds.declare(x, frame.ev.kinds.of(model))
    return results


class Frame:
    """The variables of one call, or the fields of one record. Each starts on first use."""

    def __init__(
        self,
        ev: Evaluator,
        instance: Instance,
        arguments: dict[str, Value],
        outer: Frame | None = None,
    ) -> None:
        self.ev, self._instance, self._arguments, self._outer = ev, instance, arguments, outer
        self.components = {each.declaration.name: each for each in instance.members}
        self._starting: set[str] = set()
        self.keeps_loops = False
        """Whether a loop whose end depends on variables stays a loop."""
        self.searches = False
        """Whether a loop has chosen a Real by comparing what it chose before."""
        self._env = ev.env(instance.scope)
        self._env.declare = self._declare

    def env(self, scope: Scope) -> Env:
        if scope.instance is self._instance:
            return self._env if scope is self._env.scope else replace(self._env, scope=scope)
        return self._outer.env(scope) if self._outer else self.ev.env(scope)

    def variable(self, name: str) -> Value:
        names = self._env.names
        if name not in names:
            component = self.components[name]
            if name in self._starting:
                message = f"the value of {name} depends on itself"
                raise InputError.at(component.declaration.span, "cyclic-parameter", message)
            self._starting.add(name)
            names[name] = self._first_value(component)
        return names[name]

    def _declare(self, name: str) -> Value | None:
        return self.variable(name) if name in self.components else None

    def record(self) -> Record:
        fields = {name: self.variable(name) for name in self.components}
        return Record(self._instance.scope.cls.name, fields, self._instance.scope.cls)

    def run(self, outputs: list[Component], external: Node | None = None) -> list[Value]:
        scope = next((each for each in self._instance.scopes if each.definition.external), None)
        if scope and not external:
            return self.ev.natives.results(self, scope, self._instance.scope.cls.name)
        self.record()  # every variable gets its first value before any is assigned
        runner = (kept_loops.KeepingRunner if self.keeps_loops else algorithms.Runner)(
            self.ev, self._env, self
        )
        runner.run([external] if external else [])
        bodies = [scope.definition for scope in self._instance.scopes if scope.definition.sections]
        if len(bodies) > 1:
            message = f"{bodies[0].name} has an algorithm, and inherits one at {bodies[1].span}"
            raise InputError.at(bodies[0].span, "duplicate-name", message)
        for scope in self._instance.scopes:
            for section in scope.definition.sections:
                if section.kind != "algorithm":
                    raise mistyped(
                        f"a function cannot have an {section.kind} section", section.span
                    )
                self._env.scope = scope
                runner.run(section.items)
        results = [self.variable(each.declaration.name) for each in outputs]
        for component, result in zip(outputs, results, strict=True):
            name, change = component.declaration.name, component.modifier()
            valued = name in runner.assigned or change.binding or isinstance(result, Record)
            if not valued and items_of(result) and not component.scope.definition.exported:
                message = f"the output {name} is never given a value"
                raise InputError.at(component.declaration.span, "no-value", message)
        return results

    def type_of(self, component: Component, scalar: Expr) -> str:
        """Real, Boolean or Integer, for one scalar of a variable."""
        if (kind := self.ev.kinds.of(scalar)) == NUMBER and holds_reals(component):
            return "Real"
        return "Boolean" if kind == "Boolean" else "Integer"

    def is_resizable(self, name: str) -> bool:
        component = self.components[name]
        return any(is_open(node) for node, _ in dimensions(component, declared_type(component)))

    def _bound(self, binding: Binding) -> Value:
        written = binding.written
        return binding.picked(self.ev.value(written.expression, self.env(written.scope)))

    def _first_value(self, component: Component) -> Value:
        name = component.declaration.name
        if name in self._arguments:
            return self._checked(component, self._arguments[name])
        binding = component.modifier().binding
        if binding is None:
            return self.blank(component)
        try:
            return self._checked(component, self._bound(binding))
        except InputError as failure:
            raise placed(failure, binding.span) from None

    def _checked(self, component: Component, value: Value) -> Value:
        name, kind = component.declaration.name, declared_type(component)
        if isinstance(value, Function) != (kind.cls.definition.kind == "function"):
            owner = f"{name} of {self._instance.scope.cls.name}"
            raise mistyped(f"{owner} is of type {kind.cls.name}, not {describe(value)}")
        sizes = dimensions(component, kind)
        if isinstance(value, Unshaped):
            if any(is_open(node) for node, _ in sizes):
                return value
            return conform(value, self.blank(component))
        self._env.names[name] = value  # its sizes may refer to each other
        found, items = shape_of(value), items_of(value)
        wanted = tuple(
            (found[k] if k < len(found) else 0)
            if is_open(node)
            else self.ev.size(node, self.env(scope))
            for k, (node, scope) in enumerate(sizes)
        )
        owner = f"{name} of {self._instance.scope.cls.name}"
        if wanted != found:
            if items or all(wanted):
                raise misshapen(f"{owner} is {describe_shape(wanted)}, not {describe(value)}")
            return Array(wanted, [])
        if items and isinstance(items[0], Expr | Record):
            if isinstance(items[0], Record) == bool(kind.primitive):
                raise mistyped(f"{owner} is of type {kind.cls.name}, not {describe(items[0])}")
            if isinstance(items[0], Expr):
                self.ev.kinds.expect(items[0], kind.primitive)
                self.ev.kinds.expect_literals(items[0], kind.enumeration)
        return value

    def blank(self, component: Component) -> Value:
        """The value before any assignment: zeros, or a record's defaults."""
        kind = declared_type(component)
        shape = tuple(
            0 if is_open(node) else self.ev.size(node, self.env(scope))
            for node, scope in dimensions(component, kind)
        )
        self.ev.spend(size_of(shape) // 100 if kind.primitive else size_of(shape))
        if kind.primitive:
            items: list[Value] = [default_value(kind.primitive, kind.enumeration)] * size_of(shape)
        else:
            change = replace(component.modifier(), binding=None)
            changes = (element_modifier(change, kind, k, shape) for k in indices(shape))
            items = [self._blank_record(component, kind, each) for each in changes]
        result: Value = shaped(shape, items)
        return result

    def _blank_record(self, component: Component, kind: Type, change: Modifier) -> Value:
        check_depth(self._instance, kind.cls, component.declaration.span)
        instance = Instance(kind.cls, change, f"{component.name}.", component, static=True)
        return Frame(self.ev, instance, {}, self).record()
