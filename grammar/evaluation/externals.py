"""External functions whose meaning is known: built-in ones, strings and tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from modelc.grammar.evaluation import lookups
from modelc.grammar.evaluation.elementary import NUMERIC
from modelc.grammar.evaluation.values import Array
from modelc.grammar.instantiation.components import has_prefix
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.expr import Expr

if TYPE_CHECKING:
    from modelc.grammar.evaluation.functions import Frame
    from modelc.grammar.instantiation.scopes import Scope


def _compare(a: str, b: str, case_sensitive: bool) -> Expr:
    x, y = (a, b) if case_sensitive else (a.lower(), b.lower())
    k = (x >= y) + (x > y)
    return build.enum("Modelica.Utilities.Types.Compare", ("Less", "Equal", "Greater")[k], k + 1)


def _skip_white_space(text: str, start: float) -> Expr:
    rest = text.encode()[int(start) - 1 :]
    return build.const(start + len(rest) - len(rest.lstrip()))


def _substring(text: str, first: float, last: float) -> Expr:
    return build.string(text.encode()[int(first) - 1 : int(last)].decode(errors="replace"))


_ON_LITERALS: dict[str, tuple[tuple[str, ...], Callable[..., Expr]]] = {
    "ModelicaInternal_fullPathName": (("string",), build.string),
    "ModelicaStrings_length": (("string",), lambda text: build.const(len(text.encode()))),
    "ModelicaStrings_compare": (("string", "string", "bool"), _compare),
    "ModelicaStrings_skipWhiteSpace": (("string", "const"), _skip_white_space),
    "ModelicaStrings_substring": (("string", "const", "const"), _substring),
}
"""Libraries use these in sizes and conditions."""


def as_statement(frame: Frame, scope: Scope) -> s.Node | None:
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
        if found := frame.ev.lookups.call(name, given):
            literals: list[s.Node] = [s.Literal(span, each) for each in found]
            value = s.Vector(span, literals) if isinstance(last, Array) else literals[0]
            return s.Equality(span, target, value)
    if result and name in _ON_LITERALS:
        kinds, function = _ON_LITERALS[name]
        values = [frame.ev.scalar(each, frame.env(scope)) for each in call.arguments]
        if tuple(each.op for each in values) == kinds:
            return s.Equality(span, result, s.Literal(span, function(*(v.value for v in values))))
    return None
