"""Runs the algorithm of a function, or gives results without values where it has none."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce

from modelc.grammar.errors import mistyped
from modelc.grammar.evaluation.algorithms import Runner
from modelc.grammar.evaluation.foreign.natives import is_handle, is_impure
from modelc.grammar.evaluation.frames import Frame, inputs_of, outputs_of
from modelc.grammar.evaluation.values import (
    Function,
    Record,
    Unshaped,
    Value,
    conform,
    paired,
    scalars,
)
from modelc.grammar.instantiation.scopes import Class
from modelc.grammar.instantiation.shapes import (
    items_of,
)
from modelc.grammar.syntax.tree import Node
from modelc.ir.build import TRUE, and_
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion


def run(frame: Frame, runner: Runner, external: Node | None = None) -> list[Value]:
    """The outputs. `external` stands for the external clause."""
    frame.record()  # every variable gets its first value before any is assigned
    outputs = outputs_of(frame)
    runner.run([external] if external else [])
    bodies = [scope.definition for scope in frame.instance.scopes if scope.definition.sections]
    if len(bodies) > 1:
        message = f"{bodies[0].name} has an algorithm, and inherits one at {bodies[1].span}"
        raise InputError.at(bodies[0].span, "duplicate-name", message)
    for scope in frame.instance.scopes:
        for section in scope.definition.sections:
            if section.kind != "algorithm":
                raise mistyped(f"a function cannot have an {section.kind} section", section.span)
            frame.own_env.scope = scope
            runner.run(section.items)
    results = [frame.variable(each.declaration.name) for each in outputs]
    for component, result in zip(outputs, results, strict=True):
        name, change = component.declaration.name, component.modifier()
        valued = name in runner.assigned or change.binding or isinstance(result, Record)
        if not valued and items_of(result) and not component.scope.definition.exported:
            message = f"the output {name} is never given a value"
            raise InputError.at(component.declaration.span, "no-value", message)
    return results


def without_values(frame: Frame, cls: Class, names: Names, reason: str | None) -> list[Value]:
    given = [frame.variable(each.declaration.name) for each in inputs_of(cls)]
    arguments = tuple(x for each in given for x in scalars(each))
    if impure := is_impure(cls) and not any(map(is_handle, outputs_of(frame))):
        names.impure_calls += 1
    turn = names.impure_calls * impure
    own = names.of(
        cls, (cls.original, turn, *(each.cls for each in given if isinstance(each, Function)))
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


class Names:
    """Two packages can give one function other constants, so its own name is not enough."""

    def __init__(self) -> None:
        self._taken: dict[str, dict[Hashable, str]] = {}
        self.impure_calls = 0
        """No two of them have the same value."""

    def of(self, cls: Class, key: Hashable) -> str:
        taken = self._taken.setdefault(cls.name, {})
        return taken.setdefault(key, cls.name + (f"#{len(taken) + 1}" if taken else ""))


def merged(assertions: list[Assertion]) -> list[Assertion]:
    """One for each place and message, or nested calls would multiply them."""
    found: dict[Assertion, dict[Expr, None]] = {}
    for each in assertions:
        found.setdefault(each._replace(condition=TRUE), {})[each.condition] = None
    return [each._replace(condition=reduce(and_, tests)) for each, tests in found.items()]
