"""Prints an outcome: results on standard output, diagnostics on standard error."""

import io
import json
import math
import os
import re
import sys
from functools import cache
from typing import Any, TextIO

from modelc.cli.common import Outcome
from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, error
from modelc.ir.files import read_text

SCHEMA = 1
_EXCERPT_WIDTH = 100
_RUNNER_COMMAND = re.compile(r"^\s*:(?=:)|#(?=#\w*\[)|:(?=:[\w-]+(?: [^:]*)?::)")
"""`::error::` is GitHub's; `##[error]`, `##vso[...]` and `##teamcity[...]` count anywhere."""
_COLOUR_OR_CONTROL = re.compile(
    r"(\x1b\[1;3[12]m\w+\x1b\[0m)|[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
)
"""A status in colour, or else a character that a terminal would obey."""


def print_outcome(outcome: Outcome, as_json: bool) -> int:
    """Returns the exit status, which is that of an error if the result could not be written."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # names may not fit the locale
    for diagnostic in outcome.diagnostics:
        _write("\n".join(map(harmless, [str(diagnostic), *excerpt(diagnostic)])), sys.stderr)
    _lines.cache_clear()
    text = outcome.text
    if as_json:
        diagnostics = [d.to_json() for d in outcome.diagnostics]
        head = {"schema": SCHEMA, "status": outcome.status, "diagnostics": diagnostics}
        text = json.dumps(_finite(head | outcome.fields), allow_nan=False)
        text = text.replace("##", "#\\u0023")
    if text and (obstacle := _write(_COLOUR_OR_CONTROL.sub(_visible, text), sys.stdout)):
        _write(str(error("file", f"cannot write to standard output: {obstacle}")), sys.stderr)
        return InputError.exit_code
    return outcome.exit_code


def _visible(match: re.Match[str]) -> str:
    return match[0] if match[1] and sys.stdout.isatty() else ascii(match[0])[1:-1]


def _write(text: str, stream: TextIO) -> str | None:
    """What went wrong, if anything. A reader such as `head` may leave when it has seen enough."""
    try:
        print(text, file=stream, flush=True)
    except OSError as failure:
        # What is left in the buffer would fail again at the exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return None if isinstance(failure, BrokenPipeError) else failure.strerror or str(failure)
    return None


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
