"""Places in the source, messages about them, and the errors that carry those messages."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from typing import Any, Literal, NamedTuple, Self

_MOST_CANDIDATES = 20_000


class Span(NamedTuple):
    """Where something starts. Lines and columns count from 1."""

    file: str
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


@dataclass(frozen=True)
class Diagnostic:
    severity: Literal["error", "warning", "note"]
    code: str
    message: str
    span: Span | None = None

    def to_json(self) -> dict[str, Any]:
        file, line, column = self.span or (None, None, None)
        fields = {"severity": self.severity, "code": self.code, "message": self.message}
        return fields | {"file": file, "line": line, "column": column}

    def __str__(self) -> str:
        place = f"{self.span}: " if self.span else ""
        return f"{place}{self.severity}: {self.message} [{self.code}]"


def error(code: str, message: str, span: Span | None = None) -> Diagnostic:
    return Diagnostic("error", code, message, span)


def warning(code: str, message: str, span: Span | None = None) -> Diagnostic:
    return Diagnostic("warning", code, message, span)


def note(code: str, message: str, span: Span | None = None) -> Diagnostic:
    return Diagnostic("note", code, message, span)


def listing(names: Iterable[str], most: int = 8) -> str:
    """`a, b and c`, or `a, b and 40 more`."""
    names = list(names)
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def suggestion(name: str, known: Iterable[str]) -> str:
    by_lower = {each.lower(): each for each in islice(known, _MOST_CANDIDATES) if each != name}
    wanted = name.lower()[:200]
    nearest = [each for each in by_lower if each.endswith(f".{wanted}")]
    nearest = nearest or get_close_matches(wanted, by_lower, 1)
    return f"; did you mean {by_lower[nearest[0]]}?" if nearest else ""


class ModelcError(Exception):
    """The base of every failure that modelc reports."""

    exit_code = 2
    status = "error"

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = list(diagnostics)

    @classmethod
    def at(cls, span: Span | None, code: str, message: str) -> Self:
        return cls(error(code, message, span))

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class ModelcWarning(UserWarning):
    """A diagnostic of the severity `warning`, as Python's `warnings` gets it."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


class InputError(ModelcError):
    """The input cannot be used: syntax, an unknown name, an unsupported construct, a limit."""


class SingularError(ModelcError):
    """The equations do not determine the variables."""

    exit_code = 1
    status = "singular"


class SolveError(ModelcError):
    """The input is valid, but no answer was found. `result` holds what was reached, if any."""

    exit_code = 1
    status = "failed"
    result: Any = None
