"""Parses a library's file piecemeal: each class of a package on first use, and no graphics."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from modelc.grammar.syntax.lexer import Source
from modelc.grammar.syntax.parser import parse, parse_stretches
from modelc.grammar.syntax.tree import Definition, SourceFile

_STRING = r'"(?:[^"\\]++|\\.)*+"'
_QUOTED = r"'(?:[^'\\\n]++|\\.)++'"
_COMMENT = r"//[^\n]*+|/\*.*?\*/"
_INERT = rf"{_STRING}|{_QUOTED}|{_COMMENT}"
_NAME = rf"(?:\w++|{_QUOTED})"
_PREFIX = "partial|encapsulated|final|expandable|pure|impure|replaceable|redeclare|inner|outer"
_KIND = "package|model|block|class|connector|record|type|function"
_DEEPEST_ANNOTATION = 7
_LONG_FILE = 50_000


def _bracketed(depth: int) -> str:
    inner = f"|{_bracketed(depth - 1)}" if depth else ""
    return rf"""\((?:[^()"'/]++|{_INERT}|/{inner})*+\)"""


_KEYWORD = rf"(?:{_PREFIX}|{_KIND}|operator|end|annotation)\b"
_LANDMARK = rf"""(?xsa)(?:[^"'/\w]++|{_INERT}|/|(?!{_KEYWORD})\w++)*+
    (?: (?P<annotation>annotation\s*+{_bracketed(_DEEPEST_ANNOTATION)})
      | end\s++(?!(?:if|for|when|while)\b)(?P<closed>{_NAME})(?P<semicolon>\s*+;)?
      | (?P<head>(?:(?:{_PREFIX})\s++)*+(?:operator\s++)?(?P<kind>{_KIND}|operator)\s++
          (?:extends\s++)?(?P<name>{_NAME}))
        (?P<short>\s*+=)?
      | \w++ | . | \Z)"""
"""Compiled on first use, which takes as long as reading a small model."""
_REST_OF_SHORT_CLASS = re.compile(rf"""(?:[^;"'/]++|{_INERT}|/)*+;""", re.DOTALL)
_AFFECTS_OTHERS = re.compile(r"\b(?:replaceable|redeclare|inner|outer|extends)\s")
_MEANINGFUL = re.compile(
    r"(?:Evaluate|experiment|uses|version|derivative|inverse|is[A-Z]\w+|Inline\w*|_Impure"
    r"|(?:Include|Library)(?:Directory)?)\s*[=(]"
)
"""The annotations that modelc reads."""


@dataclass
class _Outline:
    name: str
    start: int
    end: int = 0
    is_package: bool = False
    can_wait: bool = False
    inner: list["_Outline"] = field(default_factory=list)
    annotations: list[tuple[int, int]] = field(default_factory=list)


def skim(text: str, file: str) -> SourceFile:
    """Like `parse`, but a syntax error is found only in what is used."""
    source = Source(text.removeprefix("\ufeff"), file)
    whole = _outline(source.text)
    if whole is None or len(whole.inner) != 1:
        return parse(text, file)
    top = whole.inner[0]
    top.start, top.end = 0, len(source.text)
    return _parsed(source, top)


def is_library_like(text: str) -> bool:
    """Whether a file that the user names is so long and so full of graphics that it is skimmed."""
    return len(text) >= _LONG_FILE and "Icon" in text


def _outline(text: str) -> _Outline | None:
    """None if the classes do not nest as they should, which the parser will explain."""
    stack = [_Outline("", 0)]
    position = 0
    landmark = re.compile(_LANDMARK)
    while position < len(text) and (found := landmark.match(text, position)):
        position = found.end()
        if found["annotation"]:
            stack[-1].annotations.append(found.span("annotation"))
        elif found["closed"]:
            closed = stack.pop()
            if closed.name != found["closed"]:
                return None
            closed.end = position
            closed.can_wait &= bool(found["semicolon"])
        elif found["head"]:
            outline = _Outline(found["name"], found.start("head"))
            outline.is_package = found["kind"] == "package" and not found["short"]
            plain = not _AFFECTS_OTHERS.search(found["head"]) and outline.name[0] != "'"
            outline.can_wait = plain and stack[-1].is_package
            if not found["short"]:
                stack[-1].inner.append(outline)
                stack.append(outline)
            elif outline.can_wait and (rest := _REST_OF_SHORT_CLASS.match(text, position)):
                outline.end = position = rest.end()
                stack[-1].inner.append(outline)
    return stack[0] if len(stack) == 1 else None


def _gaps(text: str, outline: _Outline, waiting: bool) -> Iterator[tuple[int, int]]:
    for start, end in outline.annotations:
        if not _MEANINGFUL.search(text, start, end):
            yield text.index("(", start) + 1, end - 1
    for inner in outline.inner:
        if waiting and inner.can_wait:
            yield inner.start, inner.end
        else:
            yield from _gaps(text, inner, False)


def _parsed(source: Source, outline: _Outline) -> SourceFile:
    gaps = sorted(_gaps(source.text, outline, True))
    edges = [outline.start, *(edge for gap in gaps for edge in gap), outline.end]
    found = parse_stretches(source, zip(edges[::2], edges[1::2], strict=True))
    for inner in outline.inner:
        if inner.can_wait:
            found.classes[0].unread[inner.name] = partial(_class, source, inner)
    return found


def _class(source: Source, outline: _Outline) -> Definition:
    return _parsed(source, outline).classes[0]
