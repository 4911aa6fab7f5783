"""Runs the LALR tables over the tokens, building the syntax tree as it reduces.

Lark builds the tables. This loop stands in for Lark's own, which is several times slower.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

from modelc.grammar.syntax import actions
from modelc.grammar.syntax.lexer import Source, Token, tokens
from modelc.grammar.syntax.plain_lines import DECLARATION, EQUALITY
from modelc.grammar.syntax.tables import END_OF_FILE, Tables, load_tables
from modelc.grammar.syntax.tree import Node, SourceFile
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
    """None if the rule only passes its one part on."""
    parts: Callable[[list[Any]], Sequence[Any]]
    takes_span: bool


@cache
def _machine() -> tuple[Tables, list[_Rule]]:
    tables = load_tables()
    rules = []
    for head, length, name, parts in tables.rules:
        build = getattr(actions, name) if name else None if length == 1 else _first
        takes_span = build is not None and build.__code__.co_varnames[:1] == ("span",)
        rules.append(_Rule(head, length, build, _picker(parts), takes_span))
    return tables, rules


def _first(part: object, *_: object) -> object:
    return part


def _picker(parts: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(parts) > 1:
        return itemgetter(*parts)
    return itemgetter(slice(parts[0], parts[0] + 1 or None) if parts else slice(0))


@cache
def _passed_on(below: int, state: int, terminal: str) -> int:
    """The state after a run of rules that build nothing: ten lead from a name to an expression."""
    tables, rules = _machine()
    while (move := tables.actions[state].get(terminal, 0)) < 0 and rules[~move].build is None:
        state = tables.gotos[below][rules[~move].head]
    return state


def parse(text: str, file: str) -> SourceFile:
    """Raises InputError at the first token that cannot continue the text."""
    source = Source(text.removeprefix("\ufeff"), file)
    return _run(source, source.span)


def parse_stretches(source: Source, stretches: Iterable[tuple[int, int]]) -> SourceFile:
    """Parses the text as if it had only these stretches."""
    return _run(source, source.span, stretches)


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


def _run(
    source: Source, span: Callable[[int], Span], stretches: Iterable[tuple[int, int]] | None = None
) -> SourceFile:
    (moves, gotos, _, state, accept), rules = _machine()
    states = [state]
    values: list[Any] = [None]
    offsets = [0]
    for token in tokens(source, stretches):
        terminal, word, offset = token
        while (move := moves[state].get(terminal)) is not None and move < 0:
            head, length, build, parts, takes_span = rules[~move]
            if build is None:
                state = states[-1] = _passed_on(states[-2], state, terminal)
                continue
            if length == 1:
                found, start = [values.pop(), None], offsets.pop()
                states.pop()
            elif length:
                found, start = [*values[-length:], None], offsets[-length]
                del values[-length:], states[-length:], offsets[-length:]
            else:
                found, start = [None], offset
            value = build(span(start), *parts(found)) if takes_span else build(*parts(found))
            state = gotos[states[-1]][head]
            if state == accept:
                result: SourceFile = value
                return result
            states.append(state)
            values.append(value)
            offsets.append(start)
        if move is None:
            if terminal in (DECLARATION, EQUALITY):  # its tokens will tell what is wrong
                return _run(source, span, [(0, len(source.text))])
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
