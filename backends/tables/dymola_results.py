"""The result format of Dymola and OpenModelica: named matrices, as text or as a MAT 4 file.

`name` lists the variables. A row of `dataInfo` gives a variable's matrix (1 for the constant
`data_1`, 2 for `data_2`) and its column there, negative for a negated alias. Column 1 is time.
"""

import re
import struct
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.signal_names import flat_name
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Array

_Matrices: TypeAlias = dict[str, NDArray[Any]]

_DECLARATION = re.compile(
    r"\s*(char|int|float|double)\s+(\w+)\s*\(\s*(\d{1,9})\s*,\s*(\d{1,9})\s*\)"
)
_TEXT_START = re.compile(r"^\s*char\s+Aclass\s*\(", re.MULTILINE)
_ELEMENTS = ("f8", "f4", "i4", "i2", "u2", "u1")  # by the tens digit of a matrix's type
_HEADER_SIZE = 20
_TEXT, _INTEGER, _DOUBLE = 51, 20, 0


def is_mat(data: bytes) -> bool:
    return data.startswith(b"Aclass\0", _HEADER_SIZE)


def is_result_text(text: str) -> bool:
    return _TEXT_START.search(text[:2000]) is not None


def parse_result_text(text: str, file: str) -> Trajectories:
    lines = text.split("\n")
    texts: dict[str, list[str]] = {}
    numbers: _Matrices = {}
    k = 0
    while k < len(lines):
        declaration = _DECLARATION.match(lines[k])
        k += 1
        if not declaration:
            if lines[k - 1].partition("#")[0].strip():
                message = "expected a matrix such as `float data_2(65,143)`"
                raise InputError.at(Span(file, k, 1), "table", message)
            continue
        kind, name, rows = declaration[1], declaration[2], int(declaration[3])
        if kind == "char":
            texts[name] = [line.strip() for line in lines[k : k + rows]]
            k += rows
        else:
            numbers[name], k = _text_matrix(lines, k, (rows, int(declaration[4])), file)
    return _trajectories(texts, numbers, file)


def parse_mat(data: bytes, file: str) -> Trajectories:
    if not is_mat(data):
        raise _malformed(file, "it is not a MAT 4 file that starts with the matrix `Aclass`")
    matrices = _mat_matrices(data, file)
    if _strings(matrices["Aclass"])[3:4] == ["binTrans"]:
        matrices = {name: matrix.T for name, matrix in matrices.items()}
    texts = {name: _strings(each) for name, each in matrices.items() if name in ("name", "names")}
    return _trajectories(texts, matrices, file)


def format_mat(trajectories: Trajectories) -> bytes:
    """Version 1.1, transposed, with the six matrices in the order that OMEdit insists on."""
    time, signals, parameters = trajectories.time, trajectories.signals, trajectories.parameters
    names = ["time", *signals, *parameters]
    info = [(0, 1, 0, -1)]
    info += [(2, k + 2, 0, -1) for k in range(len(signals))]
    info += [(1, k + 2, 0, 0) for k in range(len(parameters))]
    constants = np.array([[end, *parameters.values()] for end in (time[0], time[-1])], "<f8")
    descriptions = ["Time [s]", *[""] * (len(names) - 1)]
    matrices = (
        ("Aclass", _TEXT, _characters(["Atrajectory", "1.1", "", "binTrans"], " ", 0).T),
        ("name", _TEXT, _characters(names, "\0", 1)),
        ("description", _TEXT, _characters(descriptions, "\0", 1)),
        ("dataInfo", _INTEGER, np.array(info, "<i4")),
        ("data_1", _DOUBLE, constants),
        ("data_2", _DOUBLE, np.array([time, *signals.values()], "<f8").T),
    )
    parts = []
    for name, kind, matrix in matrices:
        # MAT files are column-major, so our rows are the file's columns.
        header = struct.pack("<5i", kind, matrix.shape[1], matrix.shape[0], 0, len(name) + 1)
        parts += [header, name.encode() + b"\0", matrix.tobytes()]
    return b"".join(parts)


def _characters(strings: Sequence[str], padding: str, spare: int) -> NDArray[np.uint8]:
    encoded = [text.encode() for text in strings]
    width = max(map(len, encoded)) + spare
    data = b"".join(text.ljust(width, padding.encode()) for text in encoded)
    return np.frombuffer(data, np.uint8).reshape(len(strings), width)


def _strings(matrix: NDArray[Any]) -> list[str]:
    strings = []
    for row in matrix.astype(np.uint8):
        data = row.tobytes().partition(b"\0")[0].strip()
        try:
            strings.append(data.decode())
        except UnicodeError:
            strings.append(data.decode("cp1252", "replace"))
    return strings


def _malformed(file: str, reason: str) -> InputError:
    message = f"{file} is not a Dymola or OpenModelica result: {reason}"
    return InputError.at(None, "table", message)


def _mat_matrices(data: bytes, file: str) -> _Matrices:
    matrices: _Matrices = {}
    order = "<" if 0 <= struct.unpack_from("<i", data)[0] < 1000 else ">"
    start = 0
    while start < len(data):
        if start + _HEADER_SIZE > len(data):
            raise _malformed(file, "it is cut short")
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", data, start)
        if kind // 10 % 10 >= len(_ELEMENTS) or imaginary or max(rows, columns) > len(data):
            raise _malformed(file, f"the matrix at byte {start} has a damaged header")
        element = np.dtype(order + _ELEMENTS[kind // 10 % 10])
        body = start + _HEADER_SIZE + length
        name = data[start + _HEADER_SIZE : body].rstrip(b"\0").decode("latin-1")
        start = body + rows * columns * element.itemsize
        if start > len(data):
            raise _malformed(file, "it is cut short")
        matrices[name] = np.frombuffer(data, element, rows * columns, body).reshape(columns, rows).T
    if "Aclass" not in matrices:
        raise _malformed(file, "it has no matrix `Aclass`")
    return matrices


def _text_matrix(
    lines: list[str], first: int, shape: tuple[int, int], file: str
) -> tuple[Array, int]:
    """The matrix that starts at this line, whose rows may wrap, and the line after it."""
    values: list[float] = []
    k = first
    while k < len(lines) and len(values) < shape[0] * shape[1]:
        if _DECLARATION.match(lines[k]):
            break
        words, known = lines[k].partition("#")[0].split(), len(values)
        try:
            values.extend(map(float, words))
        except ValueError:
            word = words[len(values) - known]
            place = Span(file, k + 1, lines[k].index(word) + 1)
            raise InputError.at(place, "table", f"`{word[:40]}` is not a number") from None
        k += 1
    if len(values) != shape[0] * shape[1]:
        message = f"this matrix has {len(values)} numbers, not {shape[0]} rows of {shape[1]}"
        raise InputError.at(Span(file, first, 1), "table", message)
    return np.array(values).reshape(shape), k


def _trajectories(texts: dict[str, list[str]], numbers: _Matrices, file: str) -> Trajectories:
    if "names" in texts and "data" in numbers:  # version 1.0: one matrix, and no aliases
        names = texts["names"]
        layout = np.array([(2, k + 1) for k in range(len(names))]).reshape(-1, 2)
        numbers = {"dataInfo": layout, "data_2": numbers["data"]}
    elif "name" in texts and "dataInfo" in numbers:
        names = texts["name"]
    else:
        raise _malformed(file, "it has no matrices `name` and `dataInfo`")
    info = numbers["dataInfo"]
    if info.shape[0] != len(names) or info.shape[1] < 2 or not np.isfinite(info).all():
        raise _malformed(file, "`dataInfo` does not match `name`")
    blocks = {k: numbers[f"data_{k}"].astype(float) for k in (1, 2) if f"data_{k}" in numbers}
    blocks = {k: block for k, block in blocks.items() if block.size}
    if not blocks:
        raise _malformed(file, "it holds no values")
    # Without `data_2`, as in a saved input table, the signals are in `data_1`.
    varying = 2 if 2 in blocks else 1
    time = blocks[varying][:, 0].copy()
    if not np.isfinite(time).all() or (np.diff(time) < 0).any():
        raise _malformed(file, "its time is not in increasing order")
    signals, parameters = {}, {}
    for written, (block, column) in zip(names, info[:, :2].tolist(), strict=True):
        name, place = flat_name(written), int(abs(column)) - 1
        if block == 0 or (place == 0 and name.lower() == "time"):
            continue
        if block not in blocks or not 0 <= place < blocks[block].shape[1]:
            raise _malformed(file, f"the values of `{name}` are missing")
        values = (-1 if column < 0 else 1) * blocks[block][:, place]
        if block == 1 and (varying == 2 or (len(values) <= 2 and values[0] == values[-1])):
            parameters[name] = float(values[0])
        else:
            signals[name] = values
    return Trajectories(time, signals, parameters)
