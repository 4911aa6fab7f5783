"""Prints an outcome: results on standard output, diagnostics on standard error."""

import io
import json
import math
import os
import re
import sys
from functools import cache
from typing import Any

from modelc.cli.common import Outcome
from modelc.ir.diagnostics import Diagnostic, ModelcError
from modelc.ir.files import read_text

SCHEMA = 1
_EXCERPT_WIDTH = 100
_RUNNER_COMMAND = re.compile(r"^\s*:(?=:)|#(?=#\w*\[)|:(?=:[\w-]+(?: [^:]*)?::)")
"""`::error::` is GitHub's; `##[error]`, `##vso[...]` and `##teamcity[...]` count anywhere."""


def print_outcome(outcome: Outcome, as_json: bool) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # names may not fit the locale
    for diagnostic in outcome.diagnostics:
        print(*map(harmless, [str(diagnostic), *excerpt(diagnostic)]), sep="\n", file=sys.stderr)
    _lines.cache_clear()
    text = outcome.text
    if as_json:
        diagnostics = [d.to_json() for d in outcome.diagnostics]
        head = {"schema": SCHEMA, "status": outcome.status, "diagnostics": diagnostics}
        text = json.dumps(_finite(head | outcome.fields), allow_nan=False)
        text = text.replace("##", "#\\u0023")
    try:
        if text:
            print(text, flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def harmless(line: str) -> str:
    """One line, in which text from a model cannot pass for a command to a CI runner."""
    return _RUNNER_COMMAND.sub(r"\g<0> ", "".join(c if c.isprintable() else " " for c in line))


def excerpt(diagnostic: Diagnostic) -> list[str]:
    """The source line and a caret under the place, for an error or a warning."""
    span = diagnostic.span
    if span is None or diagnostic.severity == "note":
        return []
    lines = _lines(span.file)
    if not 0 < span.line <= len(lines):
        return []
    first = max(0, span.column - 1 - _EXCERPT_WIDTH // 2) if span.column > _EXCERPT_WIDTH else 0
    shown = lines[span.line - 1][first : first + _EXCERPT_WIDTH + 20]
    shown = "".join(c if c.isprintable() else " " for c in shown).rstrip()
    return [f"  {shown}", " " * (span.column + 1 - first) + "^"]


@cache
def _lines(file: str) -> list[str]:
    try:
        return read_text(file).split("\n")
    except ModelcError:
        return []


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
