"""Reads the matrix of a table from a file: the library's text format, CSV, or a MAT file."""

import io
import os
import re
import warnings
from urllib.parse import unquote

import numpy as np

from modelc.grammar.instantiation.scopes import Scope
from modelc.ir.diagnostics import InputError, Span, listing
from modelc.ir.evaluate import Array
from modelc.ir.files import decode, read_bytes

_HEADING = re.compile(r"\s*(?:double|float)\s+([^\s(]+)\s*\(\s*(\d{1,9})\s*,\s*(\d{1,9})\s*\)")
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SEPARATORS = re.compile(r"[\s,;]+")


def located(file: str, scope: Scope) -> str:
    """A relative one is tried in the working folder, and then beside the model."""
    scheme, found, rest = file.partition("://")
    if found and scheme.lower() == "modelica":
        name, _, inside = unquote(rest).partition("/")
        top, *nested = name.split(".")
        home = scope.root.descend([top], None).cls.definition.span.file
        return os.path.join(os.path.dirname(home), *nested, inside)
    if found and scheme.lower() == "file":
        return unquote(rest)
    homes = [""]
    instance = scope.instance
    while instance:
        homes.append(os.path.dirname(instance.scope.definition.span.file))
        instance = instance.owner.scope.instance if instance.owner else None  # type: ignore[assignment]
    return next(filter(os.path.exists, (os.path.join(each, file) for each in homes)), file)


def read_matrix(file: str, name: str, delimiter: str, header_lines: int) -> Array:
    """The format goes by the suffix. Only CSV has the last two settings, and it needs no name."""
    data = read_bytes(file)
    if file.lower().endswith(".mat"):
        return _from_mat(data, file, name)
    lines = decode(data, file).split("\n")
    if file.lower().endswith(".csv"):
        return _from_csv(lines, file, delimiter, header_lines)
    return _from_text(lines, file, name)


def _fault(file: str, line: int, message: str) -> InputError:
    return InputError.at(Span(file, line, 1), "table", message)


def _absent(file: str, name: str, names: list[str]) -> InputError:
    others = f"only {listing(names)}" if names else "nor any other"
    return InputError.at(None, "table", f"{file} has no table {name}, {others}")


def _numbers(words: list[str], file: str, line: int, advice: str = "") -> list[float]:
    found = []
    for word in words:
        try:
            found.append(float(word.replace("\N{MINUS SIGN}", "-")))
        except ValueError:
            raise _fault(file, line, f"expected a number, not {word[:40]!r}{advice}") from None
    return found


def _from_csv(lines: list[str], file: str, delimiter: str, header_lines: int) -> Array:
    if len(delimiter) != 1:
        raise InputError.at(None, "table", f"the delimiter {delimiter!r} must be one character")
    rows: list[list[float]] = []
    for line, text in enumerate(lines, 1):
        if line <= header_lines or not text.replace(delimiter, "").strip():
            continue
        words = (
            text.split() if delimiter == " " else text.strip().rstrip(delimiter).split(delimiter)
        )
        advice = "" if rows else _advice(text, delimiter)
        rows.append(_numbers([word.strip(' "') for word in words], file, line, advice))
        if len(rows[-1]) != len(rows[0]):
            raise _fault(file, line, f"this row has {len(rows[-1])} values, not {len(rows[0])}")
    return np.array(rows, ndmin=2)


def _advice(first_row: str, delimiter: str) -> str:
    for other, written in {";": ";", "\t": "\\t", ",": ","}.items():
        if other in first_row.strip() and delimiter not in first_row:
            return f'; the file seems to need delimiter = "{written}"'
    return "; if this line is a heading, count it in nHeaderLines"


def _from_text(lines: list[str], file: str, name: str) -> Array:
    headings = [(k, match) for k, text in enumerate(lines) if (match := _HEADING.match(text))]
    for (first, heading), end in zip(
        headings, [*(k for k, _ in headings[1:]), len(lines)], strict=False
    ):
        if heading[1] != name:
            continue
        rows, columns, numbers = int(heading[2]), int(heading[3]), list[float]()
        for line, text in enumerate(lines[first + 1 : end], first + 2):
            words = [word for word in _SEPARATORS.split(text.partition("#")[0]) if word]
            if words and len(numbers) == rows * columns and not _NUMBER.fullmatch(words[0]):
                break  # a remark after the table
            numbers += _numbers(words, file, line)
        if len(numbers) != rows * columns:
            message = f"{name} has {len(numbers)} values, not {rows} rows of {columns}"
            raise _fault(file, first + 1, message)
        return np.array(numbers).reshape(rows, columns)
    raise _absent(file, name, [heading[1] for _, heading in headings])


def _from_mat(data: bytes, file: str, name: str) -> Array:
    from scipy.io import loadmat  # late: few models need it

    try:
        with warnings.catch_warnings(action="ignore"):
            content = loadmat(io.BytesIO(data))
    except Exception:  # SciPy raises errors of many types on a damaged file
        message = f"{file} is not a MAT file of version 4, 6 or 7; version 7.3 is not supported"
        raise InputError.at(None, "table", message) from None
    first, *fields = name.split(".")
    found = content.get(first)
    for field in fields:
        known = getattr(getattr(found, "dtype", None), "names", None) or ()
        found = found[field].flat[0] if field in known and found.size else None
    if not isinstance(found, np.ndarray) or found.dtype.kind not in "fiub" or found.ndim != 2:
        raise _absent(file, name, [each for each in content if not each.startswith("__")])
    return found.astype(float)
