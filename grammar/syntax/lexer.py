"""Text to tokens. It also settles what one token of lookahead cannot."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from modelc.grammar import limits
from modelc.grammar.syntax.plain_lines import PlainLines
from modelc.grammar.syntax.tables import END_OF_FILE
from modelc.ir.diagnostics import InputError, Span

Token = tuple[str, Any, int]
"""The terminal, the text with quotes and escapes removed or else a node, and the offset."""

GUESS = "guess()"
"""The name that the keyword `guess` of Base Modelica gets, which no function can have."""

_GAP = r"(?:\s+|//[^\n]*|/\*.*?\*/)"
_TOKEN = re.compile(
    rf"""{_GAP}*+(?:
        (initial|parameter){_GAP}++(equation|algorithm)\b
      | ([A-Za-z_$][\w$]*)
      | ((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (\.?[-+*^]|\.?/(?!\*)|[<>=:]=|<>|[][(){{}},;.:=<>])
      | '((?:[^'\\\n]++|\\.)++)'
      | "((?:[^"\\]++|\\.)*+)"
      | (@\d+|.|\Z))""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_SECTION, _WORD, _NUMBER, _SYMBOL, _QUOTED, _STRING = range(2, 8)
_NAME_FOLLOWS = re.compile(rf"{_GAP}++(?!if\b|annotation\b)[A-Za-z_']", re.DOTALL)
_CALL_FOLLOWS = re.compile(rf"{_GAP}*+\(", re.DOTALL)
_USE_FOLLOWS = re.compile(rf"{_GAP}*+(?:[=\[;,]|:=|\.\D)", re.DOTALL)

_GROUPS = {
    "PREFIX": "constant discrete each encapsulated expandable final flow impure inner input outer "
    "output parameter partial pure redeclare replaceable stream",
    "KIND": "block class connector model package record type",
    "BOOLEAN": "true false",
    "RELATION": "< <= > >= == <>",
    "SIGN": "+ - .+ .-",
    "TIMES": "* / .* ./",
    "POWER": "^ .^",
}
_LITERAL = (
    "algorithm and annotation break constrainedby else elseif elsewhen end enumeration equation "
    "extends external for function if import in loop not operator or protected public return "
    "then when while within ( ) [ ] { } , ; . : = :="
)
_TERMINALS = {text: text for text in _LITERAL.split()} | {
    text: terminal for terminal, texts in _GROUPS.items() for text in texts.split()
}
_CONTEXTUAL = frozenset({"end", "optimization", "constraint", "guess"})
_BEFORE_CLASS = ("", ";", ")", "IDENT", "STRING", "PREFIX", "public", "protected")
_ESCAPES = {"a": "\a", "b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v"}


class Quoted(str):
    """A name that stood in quotes. It equals the plain one, but hides no built-in function."""

    __slots__ = ()


class Source:
    """A text, and the place of each offset in it."""

    def __init__(self, text: str, file: str) -> None:
        self.text, self.file = text, file
        self.is_base_modelica = file.endswith(".bmo") or text.startswith("//! base")

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(match.end() for match in re.finditer("\n", self.text))]

    def span(self, offset: int) -> Span:
        starts = self._line_starts
        line = bisect_right(starts, offset)
        return tuple.__new__(Span, (self.file, line, offset - starts[line - 1] + 1))


def _matches(text: str, stretches: Iterable[tuple[int, int]]) -> Iterator[re.Match[str]]:
    for start, end in stretches:
        for match in _TOKEN.finditer(text, start, end):
            if not match[match.lastindex or 0] and match.lastindex != _STRING:
                break
            yield match
    yield from _TOKEN.finditer("")


def _resumed(text: str, lines: PlainLines) -> Iterator[re.Match[str]]:
    """The matches between the plain lines."""
    while True:
        for match in _TOKEN.finditer(text, lines.end):
            yield match
            if match[_SYMBOL] == ";":
                break


def tokens(source: Source, stretches: Iterable[tuple[int, int]] | None = None) -> Iterator[Token]:
    """The tokens of the whole text, or of some stretches of it.

    Optimica's two keywords stay names wherever plain Modelica could use them as such.
    """
    text = source.text
    brackets: list[str] = []
    optimica = False
    terminal = ""
    lines = PlainLines(text, source.span) if source.is_base_modelica and stretches is None else None
    matches = _TOKEN.finditer(text) if stretches is None else _matches(text, stretches)
    for match in _resumed(text, lines) if lines else matches:
        group = match.lastindex or 0
        word, offset = match[group], match.start(group)
        previous = terminal
        if group == _SYMBOL:
            terminal = _TERMINALS[word]
            if word in "([{":
                brackets.append(word)
                if len(brackets) > limits.BRACKET_DEPTH:
                    place = source.span(offset)
                    limits.check(len(brackets), limits.BRACKET_DEPTH, "nested brackets", place)
            elif word in ")]}":
                del brackets[-1:]
            elif word == "." and (offset > match.start() or previous not in ("IDENT", "]", ")")):
                terminal = "_LOOSE_DOT"  # only such a dot can start a name
        elif group == _WORD:
            terminal = _TERMINALS.get(word, "IDENT")
            if word in _CONTEXTUAL:
                if word == "end":
                    terminal = "LAST" if "[" in brackets else "end"
                elif word == "guess":
                    if source.is_base_modelica and _CALL_FOLLOWS.match(text, match.end()):
                        word = GUESS
                elif word == "optimization":
                    if previous in _BEFORE_CLASS and _NAME_FOLLOWS.match(text, match.end()):
                        terminal, optimica = "KIND", True
                elif (
                    optimica
                    and previous in (";", ")", "STRING", "equation", "initial equation")
                    and not _USE_FOLLOWS.match(text, match.end())
                ):
                    terminal = "constraint"
        elif group == _NUMBER:
            terminal = "NUMBER"
        elif group in (_QUOTED, _STRING):
            terminal, offset = "IDENT" if group == _QUOTED else "STRING", offset - 1
            if "\\" in word:
                word = re.sub(r"\\(.)", _unescaped, word)
            elif group == _QUOTED and word.isalnum():
                word = Quoted(word)
        elif group == _SECTION:
            terminal = word = f"{match[1]} {word}"
            offset = match.start(1)
        elif len(word) > 1 and source.is_base_modelica:
            continue  # a decoration, which only points into the exporter's source
        elif word:
            raise InputError.at(source.span(offset), "syntax", _complaint(word[0]))
        else:
            yield END_OF_FILE, "", len(text.rstrip())
            return
        yield terminal, word, offset
        if lines and terminal == ";":
            yield from lines.after(offset + 1)


def _unescaped(match: re.Match[str]) -> str:
    return match[1] if match[1] in "'\"?\\" else _ESCAPES.get(match[1], match[0])


def _complaint(character: str) -> str:
    unclosed = {'"': "string", "'": "quoted name", "/": "comment"}
    if character in unclosed:
        return f"this {unclosed[character]} is never closed"
    return f"unexpected character {character!r} (U+{ord(character):04X})"
