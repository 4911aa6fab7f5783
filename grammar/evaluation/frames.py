"""The variables of a function while it runs."""

from __future__ import annotations

from dataclasses import replace

from modelc.grammar.errors import misshapen, mistyped, placed
from modelc.grammar.evaluation.constants import default_value
from modelc.grammar.evaluation.context import Context, Env
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import (
    Function,
    Record,
    Unshaped,
    Value,
    conform,
    describe,
    picked,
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
from modelc.grammar.instantiation.shapes import (
    Array,
    describe_shape,
    indices,
    items_of,
    shape_of,
    shaped,
    size_of,
)
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr


class Frame:
    """The variables of one call, or the fields of one record. Each starts on first use."""

    def __init__(
        self,
        ev: Context,
        instance: Instance,
        arguments: dict[str, Value],
        outer: Frame | None = None,
    ) -> None:
        self.ev, self.instance, self._arguments, self._outer = ev, instance, arguments, outer
        self.components = {each.declaration.name: each for each in instance.members}
        self._starting: set[str] = set()
        self.searches = False
        """Whether a loop has chosen a Real by comparing what it chose before."""
        self.own_env = ev.env(instance.scope)
        self.own_env.declare = self._declare

    def env(self, scope: Scope) -> Env:
        if scope.instance is self.instance:
            return (
                self.own_env if scope is self.own_env.scope else replace(self.own_env, scope=scope)
            )
        return self._outer.env(scope) if self._outer else self.ev.env(scope)

    def variable(self, name: str) -> Value:
        names = self.own_env.names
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
        return Record(self.instance.scope.cls.name, fields, self.instance.scope.cls)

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
        return picked(binding, self.ev.value(written.expression, self.env(written.scope)))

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
            owner = f"{name} of {self.instance.scope.cls.name}"
            raise mistyped(f"{owner} is of type {kind.cls.name}, not {describe(value)}")
        sizes = dimensions(component, kind)
        if isinstance(value, Unshaped):
            if any(is_open(node) for node, _ in sizes):
                return value
            return conform(value, self.blank(component))
        self.own_env.names[name] = value  # its sizes may refer to each other
        found, items = shape_of(value), items_of(value)
        wanted = tuple(
            (found[k] if k < len(found) else 0)
            if is_open(node)
            else self.ev.size(node, self.env(scope))
            for k, (node, scope) in enumerate(sizes)
        )
        owner = f"{name} of {self.instance.scope.cls.name}"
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
        check_depth(self.instance, kind.cls, component.declaration.span)
        instance = Instance(kind.cls, change, f"{component.name}.", component, static=True)
        return Frame(self.ev, instance, {}, self).record()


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


def outputs_of(frame: Frame) -> list[Component]:
    return [each for each in frame.components.values() if _is_output(each)]


def _is_output(component: Component) -> bool:
    if component.scope.definition.exported:
        return "output" in component.declaration.prefixes
    return has_prefix(component, "output")
