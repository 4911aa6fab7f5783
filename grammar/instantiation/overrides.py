"""`--set NAME=VALUE`: the outermost modifier of all, aimed at a flat name."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from modelc.grammar.errors import unknown
from modelc.grammar.instantiation.modifiers import Binding, Element, Modifier, Written
from modelc.grammar.syntax import tree as syntax
from modelc.grammar.syntax.parser import parse_expression
from modelc.ir.diagnostics import InputError, Span

if TYPE_CHECKING:
    from modelc.grammar.instantiation.components import Layout
    from modelc.grammar.instantiation.scopes import Scope

_ATTRIBUTES = ("min", "max", "start", "fixed", "nominal", "free", "initialGuess")
_ELEMENT = re.compile(r"(.*)\[(\d+(?:,\d+)*)\]")


class Overrides:
    def __init__(self, given: Mapping[str, object], scope: Scope) -> None:
        self._scope = scope
        self._written = {
            flat_name(name): Written(_parsed(name, value), scope) for name, value in given.items()
        }
        self._used: set[str] = set()
        self.in_optimization = scope.is_optimization
        self.targets: dict[str, None] = {}
        """The components and elements that got a value."""

    def applied(self, name: str, change: Modifier, layout: Layout) -> Modifier:
        if not self._written:
            return change
        change = self._with_value(name, change, layout)
        return self._with_attributes(name, change, layout) if layout.type.primitive else change

    def _with_attributes(self, name: str, change: Modifier, layout: Layout) -> Modifier:
        """`Q.max=4000`. One number serves every element of an array."""
        for attribute in _ATTRIBUTES:
            if written := self._written.get(full := f"{name}.{attribute}"):
                old = change.members.get(attribute)
                if change.final or "final" in layout.prefixes or (old and old.final):
                    raise InputError.at(
                        change.span, "override", f"{full} cannot be set: it is final"
                    )
                self._used.add(full)
                member = Modifier(written.expression.span, Binding(written))
                change = replace(change, members=change.members | {attribute: member})
        return change

    def _with_value(self, name: str, change: Modifier, layout: Layout) -> Modifier:
        binding = self._binding(name)
        if binding is None:
            return change
        prefixes, span = layout.prefixes, change.span
        self.targets[name] = None
        if "constant" in prefixes or "final" in prefixes or change.final:
            reason = "a constant" if "constant" in prefixes else "final"
            raise InputError.at(span, "override", f"{name} cannot be set: it is {reason}")
        if "parameter" in prefixes:
            members = {k: m for k, m in change.members.items() if k != "initialGuess"}
            members = {k: replace(m, outranked=True) for k, m in members.items()}
            return Modifier(binding.span, binding, members)
        if {"input", "public"} <= prefixes and layout.type.primitive and not change.binding:
            start = {"start": Modifier(binding.span, binding)}
            return Modifier(binding.span, None, change.members | start)
        message = f"{name} cannot be set: it is neither a parameter nor an input of the model"
        raise InputError.at(span, "override", message)

    def _binding(self, name: str) -> Binding | None:
        if name in self._written:
            self._used.add(name)
            return Binding(self._written[name])
        # An export declares 'r[1]', 'r[2]' and 'r[3]', and no 'r'.
        match = _ELEMENT.fullmatch(name)
        if not match or match[1] not in self._written or match[1] in self.targets:
            return None
        self._used.add(match[1])
        names = (
            each for scope in self._scope.instance.scopes for each in scope.definition.components
        )
        siblings = [m for m in map(_ELEMENT.fullmatch, names) if m and m[1] == match[1]]
        shape = max((_index(each[2]) for each in siblings), default=_index(match[2]))
        return Binding(self._written[match[1]], (Element(_index(match[2]), shape, False),))

    def check_used(self, settable: Iterable[str]) -> None:
        for name in self._written:
            if name not in self._used:
                raise unknown(None, f"{name} cannot be set: no such parameter", name, settable)


def flat_name(name: str) -> str:
    """A name as a user may type it, without quotes and without spaces in its subscripts."""
    name = re.sub(r"'((?:[^'\\]|\\.)*)'", lambda m: m[1].replace("\\'", "'"), name.strip())
    return re.sub(r"\[[^]]*\]", lambda m: m[0].replace(" ", ""), name)


def _index(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split(",")))


def _text(name: str, value: object) -> str:
    if isinstance(value, str):
        return value
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return repr(float(value))
    if isinstance(value, list | tuple):
        return "{" + ", ".join(_text(name, each) for each in value) + "}"
    raise InputError.at(None, "override", f"{name} cannot be set to {value!r}")


def _parsed(name: str, value: object) -> syntax.Node:
    text, place = _text(name, value), Span(f"--set {name}", 1, 1)
    expression = parse_expression(text, place)
    if expression is None:
        raise InputError.at(place, "override", f"{text!r} is not a Modelica expression")
    return expression
