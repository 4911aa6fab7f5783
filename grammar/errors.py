"""The errors that many parts of instantiation raise."""

from collections.abc import Iterable

from modelc.ir.diagnostics import InputError, Span, suggestion

LIBRARY_ADVICE = (
    "get the Modelica Standard Library with `git clone --depth 1 --branch v4.1.0 "
    "https://github.com/modelica/ModelicaStandardLibrary` and add "
    "`--library ModelicaStandardLibrary`, or put that folder on MODELICAPATH"
)


def unsupported(span: Span | None, construct: str) -> InputError:
    return InputError.at(span, "unsupported", f"{construct} is not supported")


def unknown(span: Span | None, message: str, name: str, known: Iterable[str]) -> InputError:
    return InputError.at(span, "unknown-name", message + suggestion(name, known))


def mistyped(message: str, span: Span | None = None) -> InputError:
    return InputError.at(span, "type", message)


def misshapen(message: str, span: Span | None = None) -> InputError:
    return InputError.at(span, "shape", message)


def code_of(failure: InputError) -> str:
    return failure.diagnostics[0].code


def placed(failure: InputError, span: Span | None) -> InputError:
    """The error, at `span` unless it knows a place of its own."""
    first = failure.diagnostics[0]
    return failure if first.span else InputError.at(span, first.code, first.message)
