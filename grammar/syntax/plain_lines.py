"""Reads the plainest statements of a Base Modelica export whole, without tokens.

Nine lines in ten declare a scalar with literal attributes, or equate it to a name or a number. The
nodes are those that the grammar would build. Any other line is left to the grammar.
"""

import re
from collections.abc import Callable, Iterator

from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr

DECLARATION, EQUALITY = "PLAIN_DECLARATION", "PLAIN_EQUALITY"
"""The terminals that stand for them."""

_NAME = r"'([^'\\\n.[]*+[.[][^'\\\n]*+)'"  # with a dot or a bracket, it is no function's name
_TEXT = r'"([^"\\]*+)"'
_NUMBER = r"\d{1,20}+(?:\.\d*+)?+(?:e[-+]?\d\d?+)?+"  # too short to overflow
_LINE = re.compile(
    rf"""\s*+(?:
        ((?:parameter|constant)[ ])?(Real|Integer)[ ]{_NAME}(?:\(([^()]++)\))?
        (?:[ ]=[ ]({_NUMBER}))?(?:[ ]{_TEXT})?(?:[ ]annotation\((Evaluate)[ ]=[ ]true\))?
      | {_NAME}[ ]=[ ](?:{_NAME}|({_NUMBER}))
    );""",
    re.VERBOSE | re.ASCII,
)
_PREFIX, _TYPE, _DECLARED, _ATTRIBUTES, _BINDING, _, _NOTE, _LEFT, _RIGHT, _VALUE = range(1, 11)
_ATTRIBUTE = {
    "Real": re.compile(
        rf"(unit|displayUnit|quantity) = {_TEXT}|(min|max|start|nominal) = ({_NUMBER})", re.ASCII
    ),
    "Integer": re.compile(rf"(quantity) = {_TEXT}|(min|max|start) = (\d{{1,9}})", re.ASCII),
}
_PREFIXES: dict[str | None, frozenset[str]] = {
    None: frozenset(),
    "parameter ": frozenset({"parameter"}),
    "constant ": frozenset({"constant"}),
}


class PlainLines:
    def __init__(self, text: str, span: Callable[[int], Span]) -> None:
        self._text, self._span = text, span
        self._attributes: dict[tuple[str, str], s.SharedArguments | None] = {}
        self.end = 0
        """Of the last line that was read."""

    def after(self, offset: int) -> Iterator[tuple[str, object, int]]:
        """A token for each plain line that follows a semicolon there."""
        self.end = offset
        while line := _LINE.match(self._text, self.end):
            if line[_LEFT]:
                yield EQUALITY, self._equality(line), self.end
            elif declaration := self._declaration(line):
                yield DECLARATION, [declaration], self.end
            else:
                return
            self.end = line.end()

    def _equality(self, line: re.Match[str]) -> s.Equality:
        place = self._span(line.start(_LEFT) - 1)
        left = s.Reference(place, [(line[_LEFT], None)])
        if name := line[_RIGHT]:
            right = s.Reference(self._span(line.start(_RIGHT) - 1), [(name, None)])
            return s.Equality(place, left, right)
        return s.Equality(place, left, self._number(line, _VALUE))

    def _number(self, line: re.Match[str], group: int) -> s.Literal:
        return s.Literal(self._span(line.start(group)), build.const(float(line[group])))

    def _declaration(self, line: re.Match[str]) -> s.Declaration | None:
        prefix, kind, name, attributes, binding, description, evaluate, _, _, _ = line.groups()
        arguments = self._arguments(kind, attributes, line) if attributes else None
        if attributes and not arguments:
            return None
        found = s.Declaration(self._span(line.start(_DECLARED) - 1), name, [])
        if arguments or binding:
            value = self._number(line, _BINDING) if binding else None
            found.modification = s.Modification(arguments or [], value)
        if evaluate:
            flag = self._argument(evaluate, build.TRUE, line.start(_NOTE))
            found.annotation = s.Modification([flag])
        found.description, found.prefixes, found.type = description or "", _PREFIXES[prefix], [kind]
        found.type_span = self._span(line.start(_PREFIX if prefix else _TYPE))
        return found

    def _arguments(self, kind: str, text: str, line: re.Match[str]) -> s.SharedArguments | None:
        """They are valid for the type, so no message will need the place of a later use."""
        if (kind, text) not in self._attributes:
            self._attributes[kind, text] = self._read(kind, text, line.start(_ATTRIBUTES))
        return self._attributes[kind, text]

    def _read(self, kind: str, text: str, offset: int) -> s.SharedArguments | None:
        arguments: dict[str, s.Argument] = {}
        for part in text.split(", "):
            found = _ATTRIBUTE[kind].fullmatch(part)
            if not found or (name := found[1] or found[3]) in arguments:
                return None
            value = build.string(found[2]) if found[1] else build.const(float(found[4]))
            arguments[name] = self._argument(name, value, offset)
            offset += len(f"{part}, ")
        return s.SharedArguments(arguments.values())

    def _argument(self, name: str, value: Expr, offset: int) -> s.Argument:
        literal = s.Literal(self._span(offset + len(f"{name} = ")), value)
        return s.Argument(self._span(offset), frozenset(), [name], s.Modification([], literal))
