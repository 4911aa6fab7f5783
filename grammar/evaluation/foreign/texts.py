"""The C functions of libraries that take strings apart and read files, for known arguments.

Each gives its result, if it has one, and then its output arguments. Indices count bytes from 1.
"""

import os
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

from modelc.grammar.evaluation.foreign.table_files import read_matrix
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.files import decode, read_bytes

_REAL = rb"(\d+(?:\.\d*)?(?:[eE][-+]?\d+|(?![eE])))(?![\d.])"
_STRING = rb'"((?:[^"]|(?<=\\)")++)"'
_INTEGER = rb"(\d+)(?![\d.eE])"
Result: TypeAlias = "Expr | Sequence[Result]"


class Known(NamedTuple):
    inputs: str
    """The kind of each literal that it takes. A `file` is a string that names one."""
    function: Callable[..., tuple[Result, ...]]


def _compare(a: str, b: str, case_sensitive: bool) -> tuple[Expr]:
    x, y = (a, b) if case_sensitive else (a.lower(), b.lower())
    k = (x >= y) + (x > y)
    return (build.enum("Modelica.Utilities.Types.Compare", ("Less", "Equal", "Greater")[k], k + 1),)


def _skip_white_space(text: str, start: float) -> tuple[Expr]:
    rest = text.encode()[int(start) - 1 :]
    return (build.const(start + len(rest) - len(rest.lstrip())),)


def _substring(text: str, first: float, last: float) -> tuple[Expr]:
    return (build.string(text.encode()[int(first) - 1 : int(last)].decode(errors="replace")),)


def _scan_number(pattern: bytes, text: str, start: float, unsigned: bool) -> tuple[Expr, Expr]:
    """Where the scan has come to, which is its start if it has failed, and the number."""
    sign = rb"\s*()" if unsigned else rb"\s*([-+]?)"
    if found := re.compile(sign + pattern).match(text.encode(), int(start) - 1):
        return build.const(found.end() + 1), build.const(float(found[1] + found[2]))
    return build.const(start), build.ZERO


def _scan_word(pattern: bytes, text: str, start: float) -> tuple[Expr, Expr]:
    if found := re.compile(rb"\s*" + pattern).match(text.encode(), int(start) - 1):
        return build.const(found.end() + 1), build.string(found[1].decode(errors="replace"))
    return build.const(start), build.string("")


def _hash(text: str) -> tuple[Expr]:
    """Partow's hash, as a signed integer of 32 bits. The noise blocks take their seeds from it."""
    h = 0xAAAAAAAA
    for k, byte in enumerate(text.encode()):
        h ^= ~((h << 11) + (byte ^ (h >> 5))) if k % 2 else (h << 7) ^ (byte * (h >> 3))
        h %= 2**32
    return (build.const(h - 2**32 * (h >= 2**31)),)


def _lines(file: str) -> list[str]:
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return _read_lines(file, None)  # which says what is wrong
    return _read_lines(file, (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=4)
def _read_lines(file: str, version: object) -> list[str]:
    lines = decode(read_bytes(file), file).replace("\r\n", "\n").split("\n")
    return lines if lines[-1] else lines[:-1]


def _read_line(file: str, number: float) -> tuple[Expr, Expr]:
    """The line, and whether the file has ended before it."""
    place = max(int(number), 1)
    line = _lines(file)[place - 1 : place]
    return build.string("".join(line)), build.boolean(not line)


def _time_span(file: str, name: str) -> tuple[list[Expr]]:
    """Of IBPSA's weather data, whose last row lasts as long as the others do on average."""
    if len(times := read_matrix(file, name, ",", 0)[:, 0]) < 2:
        raise InputError.at(None, "table", f"{name} in {file} needs at least two rows")
    end = times[-1] + (times[-1] - times[0]) / (len(times) - 1)
    return ([build.const(times[0]), build.const(end)],)


def _file_type(file: str) -> tuple[Expr]:
    k = 1 if os.path.isfile(file) else 2 if os.path.isdir(file) else 3 * os.path.exists(file)
    name = ("NoFile", "RegularFile", "Directory", "SpecialFile")[k]
    return (build.enum("Modelica.Utilities.Types.FileType", name, k + 1),)


def _matrix(file: str, name: str) -> tuple[list[list[Expr]]]:
    return ([list(map(build.const, row)) for row in read_matrix(file, name, ",", 0)],)


def _matrix_size(file: str, name: str) -> tuple[list[Expr]]:
    return (list(map(build.const, read_matrix(file, name, ",", 0).shape)),)


KNOWN = {
    "ModelicaIO_readMatrixSizes": Known("file string", _matrix_size),
    "ModelicaIO_readRealMatrix": Known("file string", _matrix),
    "ModelicaInternal_readFile": Known("file", lambda file: ([*map(build.string, _lines(file))],)),
    "ModelicaInternal_stat": Known("file", _file_type),
    "ModelicaInternal_fullPathName": Known("string", lambda name: (build.string(name),)),
    "ModelicaInternal_countLines": Known("file", lambda file: (build.const(len(_lines(file))),)),
    "ModelicaInternal_readLine": Known("file const", _read_line),
    "ModelicaStrings_length": Known("string", lambda text: (build.const(len(text.encode())),)),
    "ModelicaStrings_hashString": Known("string", _hash),
    "ModelicaStrings_compare": Known("string string bool", _compare),
    "ModelicaStrings_skipWhiteSpace": Known("string const", _skip_white_space),
    "ModelicaStrings_substring": Known("string const const", _substring),
    "ModelicaStrings_scanReal": Known("string const bool", partial(_scan_number, _REAL)),
    "ModelicaStrings_scanInteger": Known("string const bool", partial(_scan_number, _INTEGER)),
    "ModelicaStrings_scanIdentifier": Known("string const", partial(_scan_word, rb"([A-Za-z]\w*)")),
    "ModelicaStrings_scanString": Known("string const", partial(_scan_word, _STRING)),
    "getTimeSpanTMY3 getTimeSpan": Known("file string", _time_span),
}
"""By the C name, after that of the Modelica function where it is not the standard library's."""
