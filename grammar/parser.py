"""Runs the LALR tables over the tokens, building the syntax tree as it reduces.

Lark builds the tables. This loop stands in for Lark's own, which is several times slower.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from modelc.grammar import actions
from modelc.grammar.lexer import Source, Token, tokens
from modelc.grammar.syntax import Node, SourceFile
from modelc.grammar.tables import END_OF_FILE, Tables, load_tables
from modelc.ir.diagnostics import InputError, Span

_WORDS = {
    "IDENT": "a name",
    "STRING": "a string",
    "KIND": "a class",
    "NUMBER": "an expression",
    "TIMES": "an operator",
    END_OF_FILE: "the end of the file",
}
_TELLING = (";", "=", ":=", ")", "]", "}", ",", "then", "else", "loop", "end", "NUMBER", "IDENT")


class _Rule(NamedTuple):
    head: str
    length: int
    build: Callable[..., Any] | None
    parts: list[int]
    takes_span: bool


@cache
def _machine() -> tuple[Tables, list[_Rule]]:
    tables = load_tables()
    rules = []
    for head, length, name, parts in tables.rules:
        build = getattr(actions, name) if name else None
        takes_span = build is not None and build.__code__.co_varnames[:1] == ("span",)
        rules.append(_Rule(head, length, build, parts, takes_span))
    return tables, rules


def parse(text: str, file: str) -> SourceFile:
    """Raises InputError at the first token that cannot continue the text."""
    source = Source(text.removeprefix("\ufeff"), file)
    return _run(source, source.span)


def parse_expression(text: str, place: Span) -> Node | None:
    """An expression, all of which is said to stand at `place`; None if the text is not one."""
    try:
        classes = _run(Source(f"model M Real x = ({text}\n); end M;", ""), lambda _: place).classes
    except InputError:
        return None
    declarations = [each for found in classes for each in found.components.values()]
    if len(classes) != 1 or len(declarations) != 1 or classes[0].sections:
        return None
    only = declarations[0]
    return only.modification.value if only.modification and not only.condition else None


def _run(source: Source, span: Callable[[int], Span]) -> SourceFile:
    (moves, gotos, _, state, accept), rules = _machine()
    states = [state]
    values: list[Any] = [None]
    offsets = [0]
    for token in tokens(source):
        terminal, word, offset = token
        while (move := moves[state].get(terminal)) is not None and move < 0:
            head, length, build, parts, takes_span = rules[~move]
            if build is None and length == 1:
                state = states[-1] = gotos[states[-2]][head]
                continue
            if length:
                found, start = values[-length:], offsets[-length]
                del values[-length:], states[-length:], offsets[-length:]
            else:
                found, start = [], offset
            found.append(None)
            if build is None:
                value = found[parts[0]]
            elif takes_span:
                value = build(span(start), *[found[k] for k in parts])
            else:
                value = build(*[found[k] for k in parts])
            state = gotos[states[-1]][head]
            if state == accept:
                result: SourceFile = value
                return result
            states.append(state)
            values.append(value)
            offsets.append(start)
        if move is None:
            raise InputError.at(span(offset), "syntax", _complaint(states, token))
        state = move
        states.append(state)
        values.append(word)
        offsets.append(offset)
    raise AssertionError("the last token either ends the text or is refused")


def _complaint(states: list[int], token: Token) -> str:
    terminal, word, _ = token
    found = _WORDS[terminal] if terminal in (END_OF_FILE, "STRING") else f"`{word[:60]}`"
    possible = [t for t in sorted(_machine()[0].actions[states[-1]]) if _can_follow(states, t)]
    if terminal == "POWER" and "TIMES" in possible:
        return "a power of a power needs parentheses: write (a^b)^c or a^(b^c)"
    if terminal == "SIGN" and "NUMBER" in possible:
        return f"a sign after an operator needs parentheses, as in a + ({word}b) or a^({word}b)"
    if len(possible) > 3:
        possible = [t for t in _TELLING if t in possible] or ["KIND"]
    if "NUMBER" in possible and "IDENT" in possible:
        possible.remove("IDENT")
    names = [_WORDS.get(t, f"`{t}`") for t in possible if t in _WORDS or not t.isupper()]
    expected = " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"expected {expected}, but found {found}"


def _can_follow(states: list[int], terminal: str) -> bool:
    """LALR states merge their lookaheads, so only running the reductions tells."""
    tables, rules = _machine()
    states = list(states)
    while (move := tables.actions[states[-1]].get(terminal)) is not None and move < 0:
        rule = rules[~move]
        del states[len(states) - rule.length :]
        states.append(tables.gotos[states[-1]][rule.head])
        if states[-1] == tables.accept:
            return True
    return move is not None
