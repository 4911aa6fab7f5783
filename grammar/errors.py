"""The errors that many parts of instantiation raise."""

from collections.abc import Iterable

from modelc.ir.diagnostics import InputError, Span, suggestion

EXPORT_ADVICE = (
    "export the model as Base Modelica with OpenModelica (omc --baseModelica) "
    "and give modelc the .bmo file"
)


def unsupported(span: Span | None, construct: str) -> InputError:
    return InputError.at(span, "unsupported", f"{construct} is not supported")


def needs_export(span: Span | None, construct: str) -> InputError:
    """For constructs that are gone once another tool has flattened the model."""
    return InputError.at(span, "unsupported", f"{construct} is not supported; {EXPORT_ADVICE}")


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
