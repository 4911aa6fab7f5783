"""The grammar's LALR tables: built by Lark once, then read from a per-user cache.

The cache is plain data with a checksum. If it is missing, damaged or cannot be written, the
tables are built anew, which costs only time.
"""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from modelc.ir.diagnostics import InputError
from modelc.ir.files import cache_folder, write_file

END_OF_FILE = "$END"
_FORMAT = "1"


class Tables(NamedTuple):
    actions: list[dict[str, int]]
    """For each state and token: the state to shift to, or `~k` to reduce by rule k."""
    gotos: list[dict[str, int]]
    rules: list[tuple[str, int, str | None, list[int]]]
    """Head, length, name of the action, and the parts that it takes (-1 for an absent one)."""
    start: int
    accept: int


def grammar_text() -> str:
    return Path(__file__).with_name("modelica.lark").read_text(encoding="utf-8")


def load_tables() -> Tables:
    grammar = grammar_text()
    if not (folder := cache_folder()):
        return build_tables(grammar)
    path = folder / f"parser-{_digest(_FORMAT + grammar)[:16]}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        checksum, _, body = path.read_text(encoding="ascii").partition("\n")
        if checksum == _digest(body):
            return Tables(*json.loads(body))
    tables = build_tables(grammar)
    body = json.dumps(tables, separators=(",", ":"))
    with contextlib.suppress(OSError, InputError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_file(path, f"{_digest(body)}\n{body}")
    return tables


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def build_tables(grammar: str) -> Tables:
    """Raises Lark's GrammarError on any conflict, which Lark would otherwise resolve silently."""
    from lark import Lark
    from lark.lexer import Lexer
    from lark.parsers.lalr_analysis import Shift

    class NoLexer(Lexer):
        def __init__(self, configuration: object) -> None:
            pass

        def lex(self, *_: object) -> Any:
            return iter(())

    lark = Lark(grammar, parser="lalr", lexer=NoLexer, strict=True)
    table = lark.parse_interactive("").parser_state.parse_conf.parse_table
    spelling = {terminal.name: terminal.pattern.value for terminal in lark.terminals}
    heads = {str(rule.origin.name) for rule in lark.rules}
    numbers = {rule: k for k, rule in enumerate(lark.rules)}
    actions: list[dict[str, int]] = [{} for _ in table.states]
    gotos: list[dict[str, int]] = [{} for _ in table.states]
    for state, row in table.states.items():
        for name, (action, target) in row.items():
            if name in heads:
                gotos[state][str(name)] = target
            else:
                token = spelling.get(name, str(name))
                actions[state][token] = target if action is Shift else ~numbers[target]
    rules = [
        (str(rule.origin.name), len(rule.expansion), rule.alias and str(rule.alias), _parts(rule))
        for rule in lark.rules
    ]
    return Tables(actions, gotos, rules, table.start_states["start"], table.end_states["start"])


def _parts(rule: Any) -> list[int]:
    present = iter(enumerate(rule.expansion))
    parts = []
    for absent in rule.options.empty_indices or [False] * len(rule.expansion):
        if absent:
            parts.append(-1)
            continue
        position, symbol = next(present)
        if not (symbol.is_term and symbol.filter_out):
            parts.append(position)
    return parts
