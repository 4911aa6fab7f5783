"""External functions whose meaning is known: built-in ones, strings, tables and random numbers."""

from __future__ import annotations

from modelc.grammar.evaluation.elementary import NUMERIC
from modelc.grammar.evaluation.foreign import lookups
from modelc.grammar.evaluation.foreign.table_files import located
from modelc.grammar.evaluation.foreign.texts import KNOWN, Known, Result
from modelc.grammar.evaluation.foreign.xorshift import GENERATORS, generator
from modelc.grammar.evaluation.frames import Frame
from modelc.grammar.evaluation.values import scalars
from modelc.grammar.instantiation.components import has_prefix
from modelc.grammar.instantiation.scopes import Scope
from modelc.grammar.instantiation.shapes import Array
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span, warning
from modelc.ir.expr import Expr


def as_statement(frame: Frame, scope: Scope, tables: lookups.Lookups) -> s.Node | None:
    """What the external clause of this class does, if modelc knows."""
    external = scope.definition.external
    if external is None:
        return None
    span, call, result = external.span, external.call, external.result

    def named(*parts: str) -> s.Reference:
        return s.Reference(span, [(part, None) for part in parts])

    if call is None:
        inputs, outputs = (
            [named(name) for name, each in frame.components.items() if has_prefix(each, word)]
            for word in ("input", "output")
        )
        call = s.Call(span, named(scope.definition.name), [*inputs], {})
        result = outputs[0] if len(outputs) == 1 else None
    name = call.function.text
    if name == "ModelicaError" and len(call.arguments) == 1:
        arguments = [s.Literal(span, build.FALSE), call.arguments[0]]
        return s.Bare(span, s.Call(span, named("assert"), arguments, {}))
    if result and external.language == "builtin" and name in NUMERIC:
        return s.Equality(span, result, s.Call(span, named("", name), call.arguments, {}))
    if name.startswith(lookups.PREFIX) and call.arguments:
        target = result or call.arguments[-1]
        *given, last = (
            frame.ev.value(each, frame.env(scope)) for each in (*call.arguments, target)
        )
        if found := tables.call(name, given):
            literals: list[s.Node] = [s.Literal(span, each) for each in found]
            value = s.Vector(span, literals) if isinstance(last, Array) else literals[0]
            return s.Equality(span, target, value)
    if name in GENERATORS and len(call.arguments) == 3:
        state = scalars(frame.ev.value(call.arguments[0], frame.env(scope)))
        if len(state) == len(generator(name).inputs):
            *after, number = generator(name).calls(state)
            pairs = zip(call.arguments[1:], (_node(after, span), _node(number, span)), strict=True)
            return s.If(span, [], [s.Equality(span, *pair) for pair in pairs])
    if known := KNOWN.get(name) or KNOWN.get(f"{scope.definition.name} {name}"):
        return _on_literals(frame, scope, known, [*filter(None, [result])], call)
    return None


def _on_literals(
    frame: Frame, scope: Scope, known: Known, result: list[s.Node], call: s.Call
) -> s.Node | None:
    ev, kinds, span = frame.ev, known.inputs.split(), call.span
    values = [ev.scalar(each, frame.env(scope)) for each in call.arguments[: len(kinds)]]
    if [each.op for each in values] != [kind.replace("file", "string") for kind in kinds]:
        return None
    given = zip(kinds, values, strict=True)
    try:
        found = known.function(
            *(located(x.value, scope) if k == "file" else x.value for k, x in given)
        )
    except InputError as failure:  # the structure can be checked all the same
        ev.warnings.append(warning("file", failure.diagnostics[0].message, span))
        return None
    targets = [*result, *call.arguments[len(kinds) :]]
    if len(targets) < len(found):
        return None
    pairs = zip(targets, found, strict=False)  # the sizes of an array may follow it
    return s.If(span, [], [s.Equality(span, target, _node(x, span)) for target, x in pairs])


def _node(value: Result, span: Span) -> s.Node:
    if isinstance(value, Expr):
        return s.Literal(span, value)
    return s.Vector(span, [_node(each, span) for each in value])
