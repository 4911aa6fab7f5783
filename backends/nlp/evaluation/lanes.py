"""Kernels that read the instructions of an SX function, and run each on many points at once."""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Bytes, Ints, Longs, Reals, Record
from modelc.ir.frozen import frozen

ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, INPUT, OUTPUT, CONST = range(11)
SQRT, EXP, LOG, POW, SIN, COS, TAN, TANH, ASIN, ACOS, ATAN, ATAN2, FLOOR, FABS, SIGN = range(11, 26)
LT, LE, EQ, NE, NOT, AND, OR, FMIN, FMAX, IF_ELSE_ZERO = range(26, 36)
GROUP = 8
"""The number of lanes is a multiple of it."""
_NEWLINE, _AT, _BRACKET, _ZERO, _NINE = b"\n@[09"


@frozen
class Batch(Record):
    code: Ints
    """Four numbers for each instruction: its operation, its result, and two arguments."""
    numbers: Reals
    points: int
    lanes: int
    registers: Reals
    """`lanes` numbers for each."""
    known: Reals
    bases: Longs
    strides: Longs
    """Input k of point q is `known[bases[k] + q * strides[k]]`."""
    width: int
    results: Reals
    """`width` for each point."""


@kernel
def scan(text: Bytes, length: int, code: Ints, shapes: Longs) -> int:
    """The number of lines. Each gives up to three indices, and a hash of all but its digits."""
    line = found = shape = k = 0
    while k < length:
        letter = int(text[k])
        k += 1
        if letter == _NEWLINE:
            shapes[line] = shape
            line, found, shape = line + 1, 0, 0
        elif letter < _ZERO or letter > _NINE:
            shape = (shape * 131 + letter) & 0x7FFFFFFFFFFFFF
        if letter == _AT or letter == _BRACKET:  # noqa: SIM109
            index = 0
            while text[k] >= _ZERO and text[k] <= _NINE:
                index = 10 * index + int(text[k]) - _ZERO
                k += 1
            if found < 3:
                found += 1
                code[4 * line + found] = index
    return line


@kernel
def run(batch: Batch, first: int, last: int) -> None:
    """These instructions, on one group of `lanes` points after another."""
    code, lanes, registers = batch.code, batch.lanes, batch.registers
    for point in range(0, batch.points, lanes):
        count = min(lanes, batch.points - point)
        for step in range(4 * first, 4 * last, 4):
            operation, to, left = code[step], int(code[step + 1]), int(code[step + 2])
            if operation == OUTPUT:
                results, a = batch.results[point * batch.width + to :], registers[left * lanes :]
                for k in range(count):
                    results[k * batch.width] = a[k]
                continue
            r = registers[to * lanes :]
            if operation == INPUT:
                stride = batch.strides[left]
                source = batch.known[batch.bases[left] + point * stride :]
                for k in range(count):
                    r[k] = source[k * stride]
            elif operation == CONST:
                number = batch.numbers[left]
                for k in range(0, lanes, 4):
                    r[k : k + 4] = number
            else:
                a, b = registers[left * lanes :], registers[int(code[step + 3]) * lanes :]
                if operation <= INV:
                    _arithmetic(operation, count, r, a, b)
                else:
                    for k in range(count):
                        r[k] = _function(operation, a[k], b[k])


def _arithmetic(operation: int, count: int, r: Reals, a: Reals, b: Reals) -> None:
    if operation == MUL:
        for k in range(0, count, GROUP):
            r[k : k + 4] = a[k : k + 4] * b[k : k + 4]
            r[k + 4 : k + 4 + 4] = a[k + 4 : k + 4 + 4] * b[k + 4 : k + 4 + 4]
    elif operation == ADD:
        for k in range(0, count, GROUP):
            r[k : k + 4] = a[k : k + 4] + b[k : k + 4]
            r[k + 4 : k + 4 + 4] = a[k + 4 : k + 4 + 4] + b[k + 4 : k + 4 + 4]
    elif operation == SUB:
        for k in range(0, count, GROUP):
            r[k : k + 4] = a[k : k + 4] - b[k : k + 4]
            r[k + 4 : k + 4 + 4] = a[k + 4 : k + 4 + 4] - b[k + 4 : k + 4 + 4]
    elif operation == DIV:
        for k in range(0, count, 4):
            r[k : k + 4] = a[k : k + 4] / b[k : k + 4]
    elif operation == SQ:
        for k in range(0, count, 4):
            r[k : k + 4] = a[k : k + 4] * a[k : k + 4]
    elif operation == INV:
        for k in range(0, count, 4):
            r[k : k + 4] = 1 / a[k : k + 4]
    else:
        factor = 2.0 if operation == TWICE else -1.0
        for k in range(0, count, 4):
            r[k : k + 4] = factor * a[k : k + 4]


def _function(operation: int, a: float, b: float) -> float:
    if operation >= LT:
        return _logic(operation, a, b)
    if operation == SQRT:
        value = np.sqrt(a)
    elif operation == EXP:
        value = np.exp(a)
    elif operation == LOG:
        value = np.log(a)
    elif operation == POW:
        value = np.power(a, b)
    elif operation == SIN:
        value = np.sin(a)
    elif operation == COS:
        value = np.cos(a)
    elif operation == TAN:
        value = np.tan(a)
    elif operation == TANH:
        value = np.tanh(a)
    elif operation == ASIN:
        value = np.arcsin(a)
    elif operation == ACOS:
        value = np.arccos(a)
    elif operation == ATAN:
        value = np.arctan(a)
    elif operation == ATAN2:
        value = np.arctan2(a, b)
    elif operation == FLOOR:
        value = np.floor(a)
    elif operation == FABS:
        value = np.fabs(a)
    else:
        value = -1.0 if a < 0 else 1.0 if a > 0 else a
    return float(value)


def _logic(operation: int, a: float, b: float) -> float:
    if operation == IF_ELSE_ZERO:
        return b if a != 0 else 0.0
    if operation == FMIN:
        return b if b < a or a != a else a
    if operation == FMAX:
        return b if b > a or a != a else a
    if operation == LT:
        return a < b
    if operation == LE:
        return a <= b
    if operation == EQ:
        return a == b
    if operation == NE:
        return a != b
    if operation == NOT:
        return a == 0
    return (a != 0) & (b != 0) if operation == AND else (a != 0) | (b != 0)
